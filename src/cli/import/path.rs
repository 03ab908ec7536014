//! Translates a cloudflared rule's path, which is a regular expression, into a route's prefix or exact path.

use crate::resource::{PathMatch, PathType, Route};

/// Endings that mean exactly "this segment, and all below it".
const EXACT_PREFIX_ENDINGS: [&str; 5] = ["(/|$)", "($|/)", "(?:/|$)", "(/.*)?$", "(/.*|$)"];
/// Endings that people write for a prefix, though each matches a little more or less.
const LOOSE_PREFIX_ENDINGS: [&str; 7] = ["/.*$", "/.*", "/*", ".*$", ".*", "/?", "/"];

pub struct Translation {
    pub path: PathMatch,
    /// Whether `path` matches the very same requests as the regular expression.
    pub is_exact: bool,
}

/// None if no single prefix or exact path can stand for the expression.
pub fn translate(pattern: &str) -> Option<Translation> {
    let is_anchored = pattern.starts_with('^');
    let Stem { text, kind, has_exact_end } = strip_ending(pattern.strip_prefix('^').unwrap_or(pattern));
    let path = literal(text)?;
    let is_everything = path.is_empty() && kind == PathType::Prefix;
    let is_valid =
        path.len() <= Route::MAX_PATH_LENGTH && !path.contains(['?', '#', '%']) && !path.contains(char::is_whitespace);
    (is_everything || (is_valid && path.starts_with('/'))).then(|| Translation {
        path: PathMatch::new(&path, kind),
        is_exact: is_everything || (is_anchored && has_exact_end),
    })
}

/// A pattern without its ending, and what that ending meant.
struct Stem<'a> {
    text: &'a str,
    kind: PathType,
    has_exact_end: bool,
}

fn strip_ending(pattern: &str) -> Stem<'_> {
    let without = |endings: &[&str]| endings.iter().find_map(|ending| pattern.strip_suffix(ending));
    if let Some(text) = without(&EXACT_PREFIX_ENDINGS) {
        Stem { text, kind: PathType::Prefix, has_exact_end: true }
    } else if let Some(text) = without(&LOOSE_PREFIX_ENDINGS) {
        Stem { text, kind: PathType::Prefix, has_exact_end: false }
    } else if let Some(text) = pattern.strip_suffix('$') {
        Stem { text, kind: PathType::Exact, has_exact_end: true }
    } else {
        Stem { text: pattern, kind: PathType::Prefix, has_exact_end: false }
    }
}

/// Undoes the escapes in a pattern. None if it has any operator but a dot, which is taken literally.
fn literal(text: &str) -> Option<String> {
    let mut chars = text.chars();
    let mut path = String::new();
    while let Some(c) = chars.next() {
        path.push(match c {
            '\\' => chars.next().filter(char::is_ascii_punctuation)?,
            _ if "+*?()|[]{}^$".contains(c) || c.is_control() => return None,
            _ => c,
        });
    }
    Some(path)
}
