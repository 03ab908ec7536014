//! Converts an Ingress's path and `pathType`, or a snippet's `location`, to a match of the routing table.

use super::annotations::{LocationPath, Options};
use crate::{
    resource::Route,
    routing::model::METACHARACTERS,
    table::{Match, PathMatch, Pattern, Rank, path::canonical},
};

/// An `ImplementationSpecific` path with one of these characters is a pattern.
const PATTERN_MARKERS: [char; 6] = ['*', '(', '[', '$', '|', '\\'];

pub fn read(path: &str, path_type: &str, options: &Options) -> Result<Match, String> {
    if path.len() > Route::MAX_PATH_LENGTH {
        return Err(format!("it is longer than {} bytes", Route::MAX_PATH_LENGTH));
    }
    let is_exact = path_type == "Exact";
    let is_implementation_specific = path_type == "ImplementationSpecific";
    // The text before the asterisk of a glob such as `/static/*`.
    let glob_start = path.strip_suffix('*').filter(|start| !start.contains(PATTERN_MARKERS) && !start.ends_with('.'));
    let has_marker = path.contains(PATTERN_MARKERS);
    let is_pattern = !is_exact && has_marker && (is_implementation_specific || path.ends_with(".*"));

    // ingress-nginx reads such a path as a pattern if any Ingress of the host has one. As literal text, the path would
    // guard nothing.
    let is_ambiguous = glob_start.is_none() && !is_pattern && !options.uses_regex && path.contains(METACHARACTERS);
    if is_ambiguous && options.has_checks() {
        return Err("it has a restriction and may be a pattern; if it is one, set use-regex".into());
    }

    if is_exact && !(options.uses_regex && has_marker) {
        literal(path, PathMatch::Exact)
    } else if options.uses_regex {
        regex(path)
    } else if let Some(start) = glob_start {
        literal(start, string_prefix)
    } else if is_pattern {
        regex(path)
    } else if is_implementation_specific && options.is_nginx {
        literal(path, string_prefix)
    } else {
        literal(path, segment_prefix)
    }
}

/// nginx tries a snippet's expressions in their order. Here a denial goes first, which can only close more.
pub fn of_location(path: &LocationPath, is_denial: bool) -> Match {
    let (path, rank) = match path {
        LocationPath::Exact(path) => (PathMatch::Exact(canonical(path).into()), None),
        LocationPath::StartsWith(path) => (PathMatch::StartsWith(canonical(path).into()), None),
        LocationPath::Regex(_, pattern) => (PathMatch::Regex(pattern.clone()), is_denial.then_some(Rank::First)),
    };
    Match { path, rank, ..Match::default() }
}

fn literal(path: &str, kind: fn(String) -> PathMatch) -> Result<Match, String> {
    if !path.starts_with('/') || path.contains(|c: char| c.is_whitespace() || matches!(c, '?' | '#')) {
        return Err("it must start with / and have no query, fragment or white space".into());
    }
    Ok(Match { path: kind(canonical(path).into()), ..Match::default() })
}

fn segment_prefix(path: String) -> PathMatch {
    PathMatch::Prefix(path.trim_end_matches('/').into())
}

/// Matches `/foobar` for `/foo`, as nginx does. A path that ends in a slash matches whole segments.
fn string_prefix(path: String) -> PathMatch {
    if path.ends_with('/') { segment_prefix(path) } else { PathMatch::StartsWith(path) }
}

/// As in ingress-nginx: the pattern matches from the start and ignores case, and the longest path wins.
fn regex(path: &str) -> Result<Match, String> {
    // The pattern is checked alone first, or `a)|(b` would escape its group.
    let pattern = Pattern::checked(path.into()).and_then(|_| Pattern::checked(format!("(?i:{path}).*")))?;
    let rank = Some(Rank::Length(path.trim_end_matches('/').len() as u16));
    Ok(Match { path: PathMatch::Regex(pattern), rank, ..Match::default() })
}
