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
const SUBTREE_SUFFIXES: [&str; 7] = ["(/|$)(.*)", "(/|$).*", "(/|$)", "(/.*)?", "/(.*)", "/.*", "/*"];
/// The characters that mean something in a regular expression or a glob, or that a Tunnel's path cannot hold.
pub const METACHARACTERS: [char; 12] = ['*', '?', '{', '+', '(', ')', '[', '$', '^', '|', '\\', '#'];

/// The requests to close if a path cannot be served.
#[derive(Clone, Debug, PartialEq)]
pub struct Reach {
    pub path: String,
    pub kind: WithheldType,
    /// With no rank, a longer path takes precedence. A pattern that is not understood ranks first.
    rank: Option<Rank>,
}

impl Reach {
    pub fn of(rule: &HTTPIngressPath, options: &Options) -> Self {
        let (path, kind) = widest_match(rule);
        // nginx, Traefik and others let /admin match /administrator too.
        let is_string_prefix = options.uses_regex || rule.path_type == "ImplementationSpecific";
        match kind {
            WithheldType::StartsWith => Self { path, kind, rank: Some(Rank::First) },
            WithheldType::Prefix if is_string_prefix && rule.path.as_ref() == Some(&path) && !path.ends_with('/') => {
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
                let (path, _) =
                    widest_match(&HTTPIngressPath { path: Some(text.clone()), ..HTTPIngressPath::default() });
                Self { path, ..Self::everything() }
            }
            LocationPath::Regex(..) => Self::everything(),
        }
    }

    /// Every request, ahead of all other paths.
    pub fn everything() -> Self {
        Self { path: "/".into(), kind: WithheldType::StartsWith, rank: Some(Rank::First) }
    }

    /// Every request that no longer path takes.
    pub fn all_below_root() -> Self {
        Self { path: "/".into(), kind: WithheldType::Prefix, rank: None }
    }

    /// Every request that no other match takes, as for a default backend.
    pub fn fallback() -> Self {
        Self { rank: Some(Rank::Last), ..Self::all_below_root() }
    }

    /// Only `/` itself.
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

/// A literal path and a match type that cover all that a rule's path could match. Controllers differ in what they take
/// for a pattern, so any path that could be a pattern is read as one.
fn widest_match(rule: &HTTPIngressPath) -> (String, WithheldType) {
    let path = rule.path.as_deref().unwrap_or_default().trim_start_matches('^');
    let is_plain = |text: &str| {
        !text.contains(METACHARACTERS) && !text.contains(char::is_whitespace) && text.len() < Route::MAX_PATH_LENGTH
    };
    let with_root = |text: &str| format!("/{}", text.trim_start_matches('/'));
    if is_plain(path) {
        return (with_root(path), if rule.path_type == "Exact" { WithheldType::Exact } else { WithheldType::Prefix });
    }
    if let Some(prefix) =
        SUBTREE_SUFFIXES.iter().filter_map(|end| path.strip_suffix(end)).find(|prefix| is_plain(prefix))
    {
        return (with_root(prefix), WithheldType::Prefix);
    }

    // Any other pattern is covered by the literal text that it starts with.
    let path = &path[..path.floor_char_boundary(Route::MAX_PATH_LENGTH - 1)];
    let ends_literal = |c: char| c == '.' || c.is_whitespace() || METACHARACTERS.contains(&c);
    let (mut literal, rest) = path.split_at(path.find(ends_literal).unwrap_or(path.len()));
    // A quantifier makes the character before it optional.
    if rest.starts_with(['*', '?', '{'])
        && let Some((last_index, _)) = literal.char_indices().next_back()
    {
        literal = &literal[..last_index];
    }
    let is_anchored = literal.starts_with('/') && !has_alternatives(rule.path.as_deref().unwrap_or_default());
    (with_root(if is_anchored { literal } else { "" }), WithheldType::StartsWith)
}

/// Whether a `|` may stand outside every group, so that what follows it has a start of its own.
fn has_alternatives(pattern: &str) -> bool {
    // An escape or a character class can hide a parenthesis from the count of open groups.
    let is_countable = !pattern.contains(r"\(") && !pattern.contains('[');
    let mut depth = 0_i32;
    for character in pattern.chars() {
        match character {
            '(' => depth += 1,
            ')' => depth -= 1,
            '|' if depth <= 0 || !is_countable => return true,
            _ => {}
        }
    }
    false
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
            assert_eq!(widest_match(&rule), (path.into(), kind), "{pattern}");
        }
    }
}
