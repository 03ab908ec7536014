//! Queries with bytes that `http::Uri` refuses and cloudflared passes, such as `?f={"a":1}`.
//!
//! On the way in, each such byte is escaped as a private-use character, which `Uri` accepts. On the way
//! out, the byte is restored.

use std::borrow::Cow;

use http::Uri;

/// The first of the 256 characters that stand for bytes.
const FIRST_ESCAPE: u32 = 0xF700;

fn needs_escape(byte: u8) -> bool {
    matches!(byte, b'"' | b'#' | b'<' | b'>' | 0x80..)
}

/// The byte that a character stands for, if the character is an escape. Never a space or a line break, whatever a
/// caller sends.
fn escaped_byte(character: char) -> Option<u8> {
    let offset = u32::from(character).checked_sub(FIRST_ESCAPE)?;
    u8::try_from(offset).ok().filter(|&byte| needs_escape(byte))
}

fn escape_if_needed(byte: u8) -> Option<char> {
    if needs_escape(byte) { char::from_u32(FIRST_ESCAPE + u32::from(byte)) } else { Some(char::from(byte)) }
}

/// Escapes the query of a request line.
pub fn escape(line: &[u8]) -> Cow<'_, [u8]> {
    let (start, query) = line.split_at(line.iter().position(|&byte| byte == b'?').unwrap_or(line.len()));
    if !query.iter().copied().any(needs_escape) {
        return line.into();
    }
    let escaped: String = query.iter().copied().filter_map(escape_if_needed).collect();
    [start, escaped.as_bytes()].concat().into()
}

pub fn may_be_escaped(uri: &Uri) -> bool {
    uri.query().is_some_and(|query| !query.is_ascii())
}

/// A target or a request line, with its query as the visitor sent it.
pub fn restore(text: &str) -> Vec<u8> {
    let (start, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let mut bytes = start.as_bytes().to_vec();
    for character in query.chars() {
        match escaped_byte(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// Percent-encodes the escaped bytes of a query or a target, for places that need a valid URL.
pub fn encoded(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let encode = |character: char| match escaped_byte(character) {
        Some(byte) => format!("%{byte:02X}"),
        None => character.to_string(),
    };
    text.chars().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_printable_query_makes_a_uri_and_comes_back_whole(query in prop::collection::vec(prop_oneof![0x21..0x7f_u8, 0x80..=0xff_u8], 0..40)) {
            let target = [b"/a?", &query[..]].concat();
            let uri = Uri::try_from(&*escape(&target)).unwrap();
            prop_assert_eq!(restore(&uri.to_string()), target);
            prop_assert!(encoded(&uri.to_string()).is_ascii());
        }

        #[test]
        fn no_character_is_restored_to_a_space_or_a_line_break(query in "[\u{f700}-\u{f7ff}]{0,20}") {
            let restored = restore(&format!("/?{query}"));
            prop_assert!(restored.iter().all(|&byte| byte > b' '));
        }
    }
}
