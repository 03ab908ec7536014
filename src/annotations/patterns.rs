//! The classes as regular expressions, for the chart's admission policy. The test keeps the chart's copy current.

use regex_automata::meta::Regex;
use serde_json::{Value, json};

use super::{
    ACCESS_WORDS, CONTROLLER_WORDS, Class, NGINX, OURS, RESTRICTIONS, classify,
    known::{AnnotationGroup, KNOWN, TOOLS, is_controller_domain},
};

fn closes(class: Class) -> bool {
    matches!(class, Class::Withheld | Class::HostWithheld | Class::Unknown)
}

fn any_of(choices: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let escaped = choices.into_iter().map(|choice| choice.as_ref().replace('.', "[.]").replace('*', ".*"));
    format!("({})", escaped.collect::<Vec<String>>().join("|"))
}

/// The listed keys that close an Ingress, or those that do not, whatever their value.
fn keys(are_closing: bool) -> Vec<String> {
    let rows = KNOWN.iter().filter(|group| closes(group.class) == are_closing);
    let row = |AnnotationGroup { prefix, names, .. }: &AnnotationGroup| {
        format!("{}{}", prefix.replace('.', "[.]"), any_of(names.split(' ').filter(|name| !name.contains('='))))
    };
    rows.map(row).collect()
}

fn patterns() -> Value {
    let tools = format!("(.*[.])?{}/.*", any_of(TOOLS.split_whitespace()));
    let with_value = KNOWN.iter().flat_map(|&AnnotationGroup { prefix, names, .. }| {
        names.split(' ').filter_map(|name| name.split_once('=')).map(move |(name, values)| {
            let value = format!(" *(?i:{}) *", any_of(values.split('|')));
            format!("{}={value}(,{value})*", any_of([[prefix, name].concat()]))
        })
    });
    let mut domains: Vec<&str> = KNOWN.iter().map(|group| group.prefix.trim_end_matches('/')).collect();
    domains.retain(|domain| is_controller_domain(domain) && !CONTROLLER_WORDS.iter().any(|word| domain.contains(word)));
    domains.dedup();
    let suspects = [
        format!("(.*[.])?{}/.*", any_of(domains)),
        format!(".*{}.*/.*", any_of(CONTROLLER_WORDS)),
        format!(".*/(.*[-_.])?{}([-_.].*)?", any_of(ACCESS_WORDS.split_whitespace())),
    ];
    let whole = |choices: Vec<String>| format!("^({})$", choices.join("|"));
    json!({
        "suspect": whole([keys(true), suspects.into()].concat()),
        "open": whole([keys(false), vec![tools, ".*access.log.*".into()]].concat()),
        "openWithValue": whole(with_value.collect()),
        "onlyForIngresses": whole(vec![any_of([NGINX]) + &any_of(RESTRICTIONS)]),
        "onlyForRoutes": whole(vec![any_of([OURS]) + &any_of(RESTRICTIONS)]),
    })
}

#[test]
fn the_charts_patterns_are_current_and_agree_with_the_classes() {
    let patterns = patterns();
    let file = expect_test::expect_file!["../../charts/tunnel-operator/files/annotations.json"];
    file.assert_eq(&format!("{patterns:#}\n"));

    let [suspect, open, open_with_value] =
        ["suspect", "open", "openWithValue"].map(|name| Regex::new(patterns[name].as_str().unwrap()).unwrap());
    let listed = KNOWN.iter().flat_map(|group| group.names.split(' ').map(move |name| [group.prefix, name].concat()));
    let unlisted = ["team", "acme.io/cost-center", "acme.io/allow-list", "konghq.com/new", "meta.helm.sh/auth"];
    for annotation in listed.chain(unlisted.map(String::from)) {
        let annotation = annotation.replace('*', "x").replace('|', ", ");
        let (key, listed_value) = annotation.split_once('=').unwrap_or((&annotation, ""));
        for value in [listed_value, "other"] {
            let warns =
                suspect.is_match(key) && !open.is_match(key) && !open_with_value.is_match(&format!("{key}={value}"));
            assert_eq!(warns, closes(classify(key, value)), "{key}: {value}");
        }
    }
}
