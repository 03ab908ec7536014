//! Which requests a path of an Ingress takes.

use super::{
    annotations::{LocationPath, Options},
    reach::SPECIAL as MAY_BE_SPECIAL,
};
use crate::{
    resource::Route,
    table::{Match, PathMatch, Pattern, Rank, path::canonical},
};

/// An `ImplementationSpecific` path with one of these characters is a pattern.
const SPECIAL: [char; 6] = ['*', '(', '[', '$', '|', '\\'];

pub fn read(path: &str, path_type: &str, options: &Options) -> Result<Match, String> {
    if path.len() > Route::MAX_PATH_LENGTH {
        return Err(format!("it is longer than {} bytes", Route::MAX_PATH_LENGTH));
    }
    let is_exact = path_type == "Exact";
    let is_free = path_type == "ImplementationSpecific";
    let glob = path.strip_suffix('*').filter(|start| !start.contains(SPECIAL) && !start.ends_with('.'));
    let is_pattern = !is_exact && path.contains(SPECIAL) && (is_free || path.ends_with(".*"));
    match glob {
        // ingress-nginx reads such a path as a pattern if any Ingress of the host has one. As text, the path would
        // guard nothing.
        None if options.has_checks() && !options.uses_regex && path.contains(MAY_BE_SPECIAL) && !is_pattern => {
            Err("it has a restriction and may be a pattern; if it is one, set use-regex".into())
        }
        _ if is_exact && !(options.uses_regex && path.contains(SPECIAL)) => literal(path, PathMatch::Exact),
        _ if options.uses_regex => regex(path),
        Some(start) => literal(start, start_or_folder),
        None if is_pattern => regex(path),
        None => literal(path, if is_free && options.is_nginx { start_or_folder } else { prefix }),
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

fn prefix(path: String) -> PathMatch {
    PathMatch::Prefix(path.trim_end_matches('/').into())
}

fn start_or_folder(path: String) -> PathMatch {
    if path.ends_with('/') { prefix(path) } else { PathMatch::StartsWith(path) }
}

/// As in ingress-nginx: the pattern matches from the start and ignores case, and the longest path wins.
fn regex(path: &str) -> Result<Match, String> {
    // The pattern is checked alone first, or `a)|(b` would get out of its group.
    let pattern = Pattern::checked(path.into()).and_then(|_| Pattern::checked(format!("(?i:{path}).*")))?;
    let rank = Some(Rank::Length(path.trim_end_matches('/').len() as u16));
    Ok(Match { path: PathMatch::Regex(pattern), rank, ..Match::default() })
}
