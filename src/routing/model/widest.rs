//! Covers a path or a pattern with a literal path, for closing what cannot be served.

use crate::resource::{Route, WithheldType};

/// The endings of patterns that mean no more than a path and everything below it.
const SUBTREE_SUFFIXES: [&str; 7] = ["(/|$)(.*)", "(/|$).*", "(/|$)", "(/.*)?", "/(.*)", "/.*", "/*"];
/// The characters that mean something in a regular expression or a glob, or that a Tunnel's path cannot hold.
pub const METACHARACTERS: [char; 12] = ['*', '?', '{', '+', '(', ')', '[', '$', '^', '|', '\\', '#'];

/// A literal path and a match type that cover all that `written` could match. Controllers differ in what they take
/// for a pattern, so any path that could be a pattern is read as one.
pub fn widest_match(written: &str, is_exact: bool) -> (String, WithheldType) {
    let path = written.trim_start_matches('^');
    let is_plain = |text: &str| {
        !text.contains(METACHARACTERS) && !text.contains(char::is_whitespace) && text.len() < Route::MAX_PATH_LENGTH
    };
    let with_root = |text: &str| format!("/{}", text.trim_start_matches('/'));
    if is_plain(path) {
        return (with_root(path), if is_exact { WithheldType::Exact } else { WithheldType::Prefix });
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
    let is_anchored = literal.starts_with('/') && !has_alternatives(written);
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
            assert_eq!(widest_match(pattern, false), (path.into(), kind), "{pattern}");
        }
    }
}
