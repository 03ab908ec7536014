//! Paths as cloudflared is told them: regular expressions in Go's syntax.
//!
//! cloudflared matches a request's path decoded but otherwise as it came, and passes it on unchanged.
//! The app behind it may well read `/a/../b`, `//b`, `/./b`, `/b;x` and `/B` all as `/b`.

use crate::resource::{PathMatch, PathType, Withheld, WithheldType};

/// A slash, a backslash, or either encoded once more.
const SLASH: &str = r"(?:[/\\]|%2[fF]|%5[cC])";
const DOT: &str = r"(?:\.|%2[eE])";
/// What Java's servers drop from the end of a segment.
const PARAMETERS: &str = "(?:;[^/]*)?";

/// A route takes its path only as it is written. Empty matches everything.
pub fn of_route(route: &PathMatch) -> String {
    let literal = escape(&route.path);
    match route.kind {
        PathType::Prefix if literal.is_empty() => literal,
        PathType::Prefix => format!("^{literal}(/|$)"),
        PathType::Exact => format!("^{literal}$"),
    }
}

/// The path that [`of_route`] made this of. Any other pattern may match anything, and gives the root.
pub fn literal(pattern: &str) -> String {
    let inner = pattern.strip_prefix('^').and_then(|rest| rest.strip_suffix("(/|$)").or(rest.strip_suffix('$')));
    let text = inner.unwrap_or_default().replace('\\', "");
    if Some(escape(&text).as_str()) == inner { text } else { String::new() }
}

/// Any path with a `..` segment, which could match one route and name what is outside it.
pub fn climbing() -> String {
    format!("{SLASH}{DOT}{DOT}(?:{SLASH}|;|$)")
}

pub fn decoded(withheld: &Withheld) -> PathMatch {
    let kind = if withheld.path_type == WithheldType::Prefix { PathType::Prefix } else { PathType::Exact };
    PathMatch::new(&withheld.path, kind)
}

/// Every spelling of a withheld path, but for those that [`climbing`] takes.
pub fn of_withheld(withheld: &Withheld) -> String {
    let gap = format!("(?:{DOT}?{PARAMETERS}{SLASH})+");
    let path = decoded(withheld).path;
    let segments: String =
        path.split('/').filter(|segment| !segment.is_empty()).map(|segment| gap.clone() + &escape(segment)).collect();
    let end = match withheld.path_type {
        WithheldType::Exact => format!("(?:{gap})?{DOT}?{PARAMETERS}$"),
        _ if segments.is_empty() => return String::new(),
        WithheldType::StartsWith if !path.ends_with('/') => String::new(),
        // A dot starts a format, as in /admin.json, which many frameworks route to /admin.
        _ => format!("(?:{SLASH}|{DOT}|;|$)"),
    };
    format!("(?i)^{segments}{end}")
}

fn escape(text: &str) -> String {
    text.chars().flat_map(|c| r"\.+*?()|[]{}^$".contains(c).then_some('\\').into_iter().chain([c])).collect()
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::*;

    fn closes(path: &str, path_type: WithheldType, request: &str) -> bool {
        let withheld = Withheld { hostname: "example.com".parse().unwrap(), path: path.into(), path_type };
        [of_withheld(&withheld), climbing()].iter().any(|pattern| Regex::new(pattern).unwrap().is_match(request))
    }

    #[test]
    fn no_spelling_gets_past_a_withheld_path() {
        let spellings = [
            "/api/admin",
            "/api/admin/",
            "//api//admin",
            "/./api/./admin",
            "/API/Admin",
            "/api;a=b/admin;c",
            "/;x/api/admin",
            r"/api\admin",
            "/api%2fadmin",
            "/%2e/api/admin",
            "/x/../api/admin",
            "/x/..;/api/admin",
            "/x/%2e%2E/api/admin",
            r"/x\..\api/admin",
        ];
        for kind in [WithheldType::Prefix, WithheldType::Exact, WithheldType::StartsWith] {
            for request in spellings {
                assert!(closes("/api/admin", kind, request), "{kind:?} {request}");
            }
            for request in ["/", "/api", "/api/x/admin", "/x/api/admin", "/a..b", "/..."] {
                assert!(!closes("/api/admin", kind, request), "{kind:?} {request}");
            }
        }
    }

    #[test]
    fn each_kind_takes_its_own_share_of_what_follows() {
        let taken =
            |kind| ["/admin/users", "/admin.json", "/administer"].map(|request| closes("/admin", kind, request));
        assert_eq!(taken(WithheldType::Exact), [false, false, false]);
        assert_eq!(taken(WithheldType::Prefix), [true, true, false]);
        assert_eq!(taken(WithheldType::StartsWith), [true, true, true]);
        assert!(closes("/", WithheldType::Prefix, "/any") && closes("/", WithheldType::Exact, "//"));
        assert!(!closes("/", WithheldType::Exact, "/any"));
    }

    #[test]
    fn a_routes_path_can_be_read_back_and_a_foreign_pattern_is_the_root() {
        assert_eq!(literal(&of_route(&PathMatch::new("/v1.0+(x)/", PathType::Prefix))), "/v1.0+(x)");
        assert_eq!(literal("^/a|/b$"), "");
    }
}
