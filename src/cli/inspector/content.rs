//! A captured body as a person reads it: uncompressed, and in its own charset.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use crate::cli::{
    decode::decode,
    traffic::{Message, form::parameter},
};

pub struct Content<'a> {
    pub bytes: Cow<'a, [u8]>,
    /// In lower case.
    pub content_type: String,
    /// The Content-Encoding that was undone.
    pub decoded_from: Option<String>,
    /// Whether more of the body has passed than is here.
    pub is_truncated: bool,
    /// What is wrong with the body.
    pub fault: Option<String>,
    may_end_in_a_character: bool,
}

pub struct Text {
    pub text: String,
    /// Its name, unless it is UTF-8.
    pub charset: Option<&'static str>,
}

impl<'a> Content<'a> {
    pub fn of(message: &'a Message) -> Self {
        let headers = message.headers();
        let header = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase());
        let mut content = Self {
            bytes: Cow::Borrowed(&message.body),
            content_type: header(CONTENT_TYPE).unwrap_or_default(),
            decoded_from: None,
            is_truncated: message.size > message.body.len() as u64,
            fault: None,
            may_end_in_a_character: !message.is_whole(),
        };
        let Some(encoding) = header(CONTENT_ENCODING).filter(|_| !message.body.is_empty()) else { return content };
        match decode(&encoding, &message.body) {
            Ok(decoded) => {
                // The start of a sound body also breaks off.
                let damage = decoded.damage.filter(|_| message.is_whole());
                content.fault =
                    damage.map(|damage| format!("The {encoding} data is damaged after this much: {damage}."));
                content.is_truncated |= decoded.is_too_long;
                content.may_end_in_a_character |= decoded.is_too_long || content.fault.is_some();
                (content.bytes, content.decoded_from) = (decoded.bytes.into(), Some(encoding));
            }
            Err(why) => content.fault = Some(format!("Content-Encoding is {encoding}. {why} It is shown as it came.")),
        }
        content
    }

    /// None for a binary body. Text that is not UTF-8 and names no charset is read as a browser would read it.
    pub fn text(&self) -> Option<Text> {
        if self.fault.is_some() && self.decoded_from.is_none() && str::from_utf8(&self.bytes).is_err() {
            return None;
        }
        let is_utf8 = match str::from_utf8(&self.bytes) {
            Ok(_) => true,
            Err(error) => self.may_end_in_a_character && error.error_len().is_none(),
        };
        let named = parameter(&self.content_type, "charset").and_then(|label| Encoding::for_label(label.as_bytes()));
        let encoding = match named {
            Some(named) if !self.bytes.is_ascii() || !named.is_ascii_compatible() => named,
            _ if is_utf8 => UTF_8,
            _ if self.content_type.starts_with("text/") => WINDOWS_1252,
            _ => return None,
        };
        let (text, _) = encoding.decode_without_bom_handling(&self.bytes);
        let charset = (encoding != UTF_8 || !is_utf8).then(|| encoding.name());
        (!text.contains('\0')).then(|| Text { text: text.into(), charset })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(headers: &[(&str, &str)], body: &[u8]) -> Message {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let mut message = Message::new(&headers, true);
        message.append(body);
        message
    }

    #[test]
    fn text_is_read_in_its_own_charset() {
        for (kind, body, expected) in [
            ("text/html; charset=ISO-8859-1", &b"caf\xe9"[..], Some(("café", Some("windows-1252")))),
            ("text/html", b"caf\xe9", Some(("café", Some("windows-1252")))),
            ("application/xml; charset=\"utf-16le\"", b"a\0", Some(("a", Some("UTF-16LE")))),
            ("text/plain; charset=latin1", b"plain", Some(("plain", None))),
            ("application/json", "café".as_bytes(), Some(("café", None))),
            ("image/png", b"\x89PNG", None),
        ] {
            let text = Content::of(&message(&[("content-type", kind)], body)).text();
            assert_eq!(text.as_ref().map(|it| (it.text.as_str(), it.charset)), expected, "{kind}");
        }
    }

    #[test]
    fn a_body_that_is_not_in_its_encoding_says_so() {
        let corrupt = message(&[("content-encoding", "gzip"), ("content-type", "text/html")], b"\x1f\x8b\xff");
        let content = Content::of(&corrupt);
        assert!(content.text().is_none() && content.fault.unwrap().contains("is not valid"));
    }
}
