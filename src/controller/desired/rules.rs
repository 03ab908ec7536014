//! The forms of a tunnel's rules, and their order: cloudflared takes the first that matches.

use std::{cmp::Reverse, collections::BTreeMap};

use super::LOOPBACK;
use crate::{
    cloudflare::{OriginRequest, Rule, Rules},
    resource::{Hostname, PathMatch},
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

/// The rules that let requests for some paths, and what is below them, pass `guarded` with no token.
pub fn exemptions(guarded: &Rule, paths: &[&str]) -> Vec<Rule> {
    // TCP has no paths, so it would be open whole.
    if paths.is_empty() || guarded.origin_request.access.is_none() || !guarded.service.starts_with("http") {
        return Vec::new();
    }
    // Such a request could match an exempt path, and name what is outside it.
    let climbing = Rule { path: CLIMBING.into(), ..answering(&guarded.hostname, 400) };
    let exempt = |path: &&str| Rule {
        // The schema allows no other character that a regular expression gives a meaning to.
        path: format!("^{}{PREFIX_END}", path.replace('.', r"\.")),
        origin_request: OriginRequest { access: None, ..guarded.origin_request.clone() },
        ..guarded.clone()
    };
    [climbing].into_iter().chain(paths.iter().map(exempt)).collect()
}

/// Whether a rule takes only requests for these paths and for what is below them.
pub fn is_confined_to(rule: &Rule, paths: &[&str]) -> bool {
    let inner = rule.path.strip_prefix('^').and_then(|rest| rest.strip_suffix(PREFIX_END).or(rest.strip_suffix('$')));
    let literal = inner.filter(|text| !text.contains('|')).map(|text| text.replace(r"\.", "."));
    literal.is_some_and(|literal| paths.iter().any(|path| PathMatch::is_within(&literal, path)))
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
    use crate::cloudflare::AccessCheck;

    #[test]
    fn the_most_specific_hostname_comes_first() {
        let names = ["*.a.com", "a.com", "*.pr.a.com"].map(Hostname::verbatim);
        let rules = in_order(names.map(|name| (name.clone(), vec![unavailable(&name)])).into(), not_found());
        let hostnames: Vec<String> = rules.ingress.into_iter().map(|rule| rule.hostname).collect();
        assert_eq!(hostnames, ["a.com", "*.pr.a.com", "*.a.com", ""]);
    }

    #[test]
    fn no_request_climbs_out_of_an_exempt_path() {
        let access = Some(AccessCheck { required: true, team_name: "team".into(), aud_tag: vec![] });
        let origin_request = OriginRequest { access, ..OriginRequest::default() };
        let guarded = Rule { service: format!("{LOOPBACK}1"), origin_request, ..Rule::default() };
        let rules = exemptions(&guarded, &["/v1.0/hook"]);
        let passes = |path: &str| {
            rules.iter().find(|rule| Regex::new(&rule.path).unwrap().is_match(path)).is_some_and(leads_somewhere)
        };
        assert!(passes("/v1.0/hook") && passes("/v1.0/hook/a..b"));
        for path in ["/v1x0/hook", "/v1.0/hooks", "/v1.0/hook/../x", "/v1.0/hook/..;/x", r"/v1.0/hook/%2e%2E\x"] {
            assert!(!passes(path), "{path}");
        }
        assert!(is_confined_to(&rules[1], &["/v1.0"]) && !is_confined_to(&rules[1], &["/v1.0/hook/deeper"]));
        assert!(!is_confined_to(&guarded, &["/v1.0"]));
    }
}
