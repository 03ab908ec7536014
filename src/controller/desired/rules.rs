//! The forms of a tunnel's rules, and their order: cloudflared takes the first that matches.

use std::{cmp::Reverse, collections::BTreeMap};

use super::LOOPBACK;
use crate::{
    cloudflare::{AccessCheck, Rule, Rules},
    resource::{Hostname, PathLogin, PathMatch, RouterSpec},
};

/// The service of a rule that cloudflared answers itself, less the status.
const FIXED_STATUS: &str = "http_status:";
/// Any path with a `..` segment, whose slashes and dots may be encoded once more.
const CLIMBING: &str = r"(?:[/\\]|%2[fF]|%5[cC])(?:\.|%2[eE])(?:\.|%2[eE])(?:(?:[/\\]|%2[fF]|%5[cC])|;|$)";
const PREFIX_END: &str = "(/|$)";

/// Whether a rule passes requests on, and does not answer them itself.
pub fn leads_somewhere(rule: &Rule) -> bool {
    !rule.service.starts_with(FIXED_STATUS)
}

pub fn leads_to_router(rule: &Rule) -> bool {
    rule.service.starts_with(LOOPBACK)
}

/// Whether a rule passes requests on to something other than the router.
pub fn goes_round_router(rule: &Rule) -> bool {
    leads_somewhere(rule) && !leads_to_router(rule)
}

/// It keeps the hostname's place, or its requests would fall through to a wildcard's rule.
pub fn unavailable(hostname: &Hostname) -> Rule {
    answering(hostname.as_str(), 503)
}

pub fn not_found() -> Rule {
    answering("", 404)
}

/// The rules that go before `guarded`, for the paths that need no token or take another application's too.
pub fn for_paths(guarded: &Rule, paths: &[PathLogin]) -> Vec<Rule> {
    // TCP has no paths, so it would be open whole.
    let Some(check) =
        guarded.origin_request.access.as_ref().filter(|_| !paths.is_empty() && guarded.service.starts_with("http"))
    else {
        return Vec::new();
    };
    // A path has no other character that a regular expression gives a meaning to.
    let pattern = |path: &str| format!("^{}{PREFIX_END}", path.replace('.', r"\."));
    let exempt = |path: &PathLogin| {
        let mut rule = Rule { path: pattern(&path.path), ..guarded.clone() };
        rule.origin_request.access = None;
        // The router believes any token that comes to its guarded port.
        if rule.service == format!("{LOOPBACK}{}", RouterSpec::GUARDED_PORT) {
            rule.service = format!("{LOOPBACK}{}", RouterSpec::OPEN_PORT);
        }
        rule
    };
    let shared = |path: &PathLogin| {
        let above = paths.iter().filter(|other| PathMatch::is_within(&path.path, &other.path));
        let aud_tag = check.aud_tag.iter().chain(above.flat_map(|other| &other.audience)).cloned().collect();
        let mut rule = Rule { path: format!("(?i){}", pattern(&path.path)), ..guarded.clone() };
        rule.origin_request.access = Some(AccessCheck { aud_tag, ..check.clone() });
        rule
    };
    let (mut with_token, without): (Vec<&PathLogin>, Vec<&PathLogin>) =
        paths.iter().partition(|it| it.audience.is_some());
    with_token.sort_by_key(|it| Reverse(it.path.len()));
    // Such a request could match one of the paths, and name what is outside it.
    let climbing = Rule { path: CLIMBING.into(), ..answering(&guarded.hostname, 400) };
    [climbing].into_iter().chain(without.into_iter().map(exempt)).chain(with_token.into_iter().map(shared)).collect()
}

/// Whether a rule takes only requests for those of these paths that need no token, and for what is below them.
pub fn is_confined_to(rule: &Rule, paths: &[PathLogin]) -> bool {
    let inner = rule.path.strip_prefix('^').and_then(|rest| rest.strip_suffix(PREFIX_END).or(rest.strip_suffix('$')));
    let literal = inner.filter(|text| !text.contains('|')).map(|text| text.replace(r"\.", "."));
    let mut exempt = paths.iter().filter(|it| it.audience.is_none());
    literal.is_some_and(|literal| exempt.any(|it| PathMatch::is_within(&literal, &it.path)))
}

/// A full hostname comes before any wildcard, and a narrow wildcard before a wide one.
pub fn in_order(by_hostname: BTreeMap<Hostname, Vec<Rule>>, catch_all: Rule) -> Rules {
    let mut groups = Vec::from_iter(by_hostname);
    groups.sort_by_key(|(name, _)| (name.is_wildcard(), Reverse(name.as_str().len())));
    let ingress = groups.into_iter().flat_map(|(_, rules)| rules).chain([catch_all]).collect();
    Rules { ingress, ..Rules::default() }
}

fn answering(hostname: &str, status: u16) -> Rule {
    Rule { hostname: hostname.into(), service: format!("{FIXED_STATUS}{status}"), ..Rule::default() }
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::*;
    use crate::cloudflare::OriginRequest;

    fn guarded() -> Rule {
        let access = Some(AccessCheck { required: true, team_name: "team".into(), aud_tag: vec!["ours".into()] });
        let origin_request = OriginRequest { access, ..OriginRequest::default() };
        Rule { service: format!("{LOOPBACK}{}", RouterSpec::GUARDED_PORT), origin_request, ..Rule::default() }
    }

    #[test]
    fn another_applications_token_passes_only_on_its_path() {
        let theirs = |path: &str, audience: &str| PathLogin { path: path.into(), audience: Some(audience.into()) };
        let rules =
            [for_paths(&guarded(), &[theirs("/admin", "a"), theirs("/admin/db", "b")]), vec![guarded()]].concat();
        for (path, audiences) in
            [("/Admin/x", "ours a"), ("/admin/db", "ours a b"), ("/admins", "ours"), ("/admin/../x", "")]
        {
            let rule = rules.iter().find(|rule| Regex::new(&rule.path).unwrap().is_match(path)).unwrap();
            let check = rule.origin_request.access.as_ref();
            assert_eq!(check.map(|it| it.aud_tag.join(" ")).unwrap_or_default(), audiences, "{path}");
            assert_eq!(leads_somewhere(rule), check.is_some(), "{path}");
        }
    }

    #[test]
    fn the_most_specific_hostname_comes_first() {
        let names = ["*.a.com", "a.com", "*.pr.a.com"].map(Hostname::verbatim);
        let rules = in_order(names.map(|name| (name.clone(), vec![unavailable(&name)])).into(), not_found());
        let hostnames: Vec<String> = rules.ingress.into_iter().map(|rule| rule.hostname).collect();
        assert_eq!(hostnames, ["a.com", "*.pr.a.com", "*.a.com", ""]);
    }

    #[test]
    fn no_request_climbs_out_of_an_exempt_path() {
        let rules = for_paths(&guarded(), &[PathLogin::exempt("/v1.0/hook")]);
        let passes = |path: &str| {
            rules.iter().find(|rule| Regex::new(&rule.path).unwrap().is_match(path)).is_some_and(leads_somewhere)
        };
        assert!(passes("/v1.0/hook") && passes("/v1.0/hook/a..b"));
        for path in ["/v1x0/hook", "/v1.0/hooks", "/v1.0/hook/../x", "/v1.0/hook/..;/x", r"/v1.0/hook/%2e%2E\x"] {
            assert!(!passes(path), "{path}");
        }
        let is_confined = |rule: &Rule, path: &str| is_confined_to(rule, &[PathLogin::exempt(path)]);
        assert!(is_confined(&rules[1], "/v1.0") && !is_confined(&rules[1], "/v1.0/hook/deeper"));
        assert!(!is_confined(&guarded(), "/v1.0"));
        assert_eq!(rules[1].service, format!("{LOOPBACK}{}", RouterSpec::OPEN_PORT));
    }
}
