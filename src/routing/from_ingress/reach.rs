//! The requests that a path of an Ingress might match, under any controller's reading of it.
//!
//! When a restricted path cannot be served, all of those requests are closed. They must not fall through to another
//! Ingress's open `/`, which may lead to the same app.

use k8s_openapi::api::networking::v1::HTTPIngressPath;

use super::annotations::{LocationPath, Options};
use crate::{
    resource::{Route, WithheldType},
    table::{Match, PathMatch, Rank, path::canonical},
};

/// The endings of patterns that mean no more than a path and everything below it.
const ALL_BELOW: [&str; 7] = ["(/|$)(.*)", "(/|$).*", "(/|$)", "(/.*)?", "/(.*)", "/.*", "/*"];
/// The characters that mean something in a regular expression or a glob, or that a Tunnel's path cannot hold.
pub const SPECIAL: [char; 12] = ['*', '?', '{', '+', '(', ')', '[', '$', '^', '|', '\\', '#'];

#[derive(Clone, Debug, PartialEq)]
pub struct Reach {
    pub path: String,
    pub kind: WithheldType,
    /// None gives way to a longer path. A pattern that is not understood ranks first.
    rank: Option<Rank>,
}

impl Reach {
    pub fn of(rule: &HTTPIngressPath, options: &Options) -> Self {
        let (path, kind) = reach(rule);
        // nginx, Traefik and others take /admin to begin /administrator too.
        let is_a_start = options.uses_regex || rule.path_type == "ImplementationSpecific";
        match kind {
            WithheldType::StartsWith => Self { path, kind, rank: Some(Rank::First) },
            WithheldType::Prefix if is_a_start && rule.path.as_ref() == Some(&path) && !path.ends_with('/') => {
                Self { path, kind: WithheldType::StartsWith, rank: None }
            }
            _ => Self { path, kind, rank: None },
        }
    }

    pub fn of_location(path: &LocationPath) -> Self {
        match path {
            LocationPath::Exact(path) => Self { path: path.clone(), kind: WithheldType::Exact, rank: None },
            LocationPath::StartsWith(path) => Self { path: path.clone(), kind: WithheldType::StartsWith, rank: None },
            LocationPath::Regex(text, _) if text.starts_with('^') => {
                let (path, _) = reach(&HTTPIngressPath { path: Some(text.clone()), ..HTTPIngressPath::default() });
                Self { path, ..Self::everything() }
            }
            LocationPath::Regex(..) => Self::everything(),
        }
    }

    pub fn everything() -> Self {
        Self { path: "/".into(), kind: WithheldType::StartsWith, rank: Some(Rank::First) }
    }

    pub fn all_below_root() -> Self {
        Self { path: "/".into(), kind: WithheldType::Prefix, rank: None }
    }

    pub fn what_is_left() -> Self {
        Self { rank: Some(Rank::Last), ..Self::all_below_root() }
    }

    pub fn root() -> Self {
        Self { kind: WithheldType::Exact, ..Self::all_below_root() }
    }

    pub fn as_match(&self) -> Match {
        let text = canonical(&self.path).into_owned();
        let path = match self.kind {
            WithheldType::Prefix => PathMatch::Prefix(text.trim_end_matches('/').into()),
            WithheldType::Exact => PathMatch::Exact(text),
            WithheldType::StartsWith => PathMatch::StartsWith(text),
        };
        Match { path, rank: self.rank, is_restricted: true, ..Match::default() }
    }
}

/// Controllers differ in what they take for a pattern, so any path that could be a pattern is read as one.
fn reach(rule: &HTTPIngressPath) -> (String, WithheldType) {
    let path = rule.path.as_deref().unwrap_or_default().trim_start_matches('^');
    let is_plain = |text: &str| {
        !text.contains(SPECIAL) && !text.contains(char::is_whitespace) && text.len() < Route::MAX_PATH_LENGTH
    };
    let rooted = |text: &str| format!("/{}", text.trim_start_matches('/'));
    if is_plain(path) {
        return (rooted(path), if rule.path_type == "Exact" { WithheldType::Exact } else { WithheldType::Prefix });
    }
    if let Some(prefix) = ALL_BELOW.iter().filter_map(|end| path.strip_suffix(end)).find(|prefix| is_plain(prefix)) {
        return (rooted(prefix), WithheldType::Prefix);
    }
    let path = &path[..path.floor_char_boundary(Route::MAX_PATH_LENGTH - 1)];
    let (literal, rest) =
        path.split_at(path.find(|c: char| c == '.' || c.is_whitespace() || SPECIAL.contains(&c)).unwrap_or(path.len()));
    // A quantifier makes the character before it optional.
    let optional = literal.chars().next_back().filter(|_| rest.starts_with(['*', '?', '{']));
    let literal = &literal[..literal.len() - optional.map_or(0, char::len_utf8)];
    let is_anchored = literal.starts_with('/') && !has_alternatives(rule.path.as_deref().unwrap_or_default());
    (rooted(if is_anchored { literal } else { "" }), WithheldType::StartsWith)
}

/// Whether a `|` may stand outside every group, so that what follows it has a start of its own.
fn has_alternatives(pattern: &str) -> bool {
    let depths = pattern.chars().scan(0_i32, |depth, c| {
        *depth += i32::from(c == '(') - i32::from(c == ')');
        Some((c, *depth))
    });
    // An escape or a class can hide a bracket from that count.
    let is_countable = !pattern.contains(r"\(") && !pattern.contains('[');
    depths.into_iter().any(|(c, depth)| c == '|' && (depth <= 0 || !is_countable))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_withheld_with_all_that_it_could_match() {
        use WithheldType::{Prefix, StartsWith};
        for (pattern, path, kind) in [
            ("/admin", "/admin", Prefix),
            ("", "/", Prefix),
            ("/admin(/|$)(.*)", "/admin", Prefix),
            ("/internal/*", "/internal", Prefix),
            ("/*", "/", Prefix),
            ("/admin.*", "/admin", StartsWith),
            ("^/admins?/x", "/admin", StartsWith),
            ("/api/v[0-9]+/keys", "/api/v", StartsWith),
            ("/api/(keys|users)", "/api/", StartsWith),
            ("/(admin|metrics)", "/", StartsWith),
            ("/admin|/metrics", "/", StartsWith),
            (r"/a\(|/metrics", "/", StartsWith),
            ("*.php", "/", StartsWith),
            ("/a b", "/a", StartsWith),
        ] {
            let rule = HTTPIngressPath { path: Some(pattern.into()), ..HTTPIngressPath::default() };
            assert_eq!(reach(&rule), (path.into(), kind), "{pattern}");
        }
    }
}
