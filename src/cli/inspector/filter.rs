//! The filter above the list.

use http::header::CONTENT_ENCODING;

use super::decode::decode;
use crate::cli::traffic::{Capture, Message};

const METHODS: [&str; 9] = ["get", "head", "post", "put", "patch", "delete", "options", "ws", "tcp"];
const MAX_WORDS: usize = 16;

/// Every word must match, and none that starts with a minus.
pub struct Filter(Vec<String>);

impl Filter {
    pub fn new(text: &str) -> Self {
        Self(text.split_whitespace().take(MAX_WORDS).map(str::to_lowercase).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn passes(&self, capture: &Capture) -> bool {
        let status = capture.status.map(|it| format!("{} {}xx", it.as_u16(), it.as_u16() / 100)).unwrap_or_default();
        let method = if capture.websocket { "ws" } else { capture.method.as_str() };
        let (line, mut bodies) = (format!("{method} {} {status}", capture.target).to_lowercase(), None);
        self.0.iter().all(|word| match word.strip_prefix('-').filter(|rest| !rest.is_empty()) {
            // A page that mentions its favicon is not a request for it.
            Some(unwanted) => !line.contains(unwanted),
            None if line.contains(word) => true,
            None if is_about_the_line(word) => false,
            None => bodies
                .get_or_insert_with(|| [&capture.request, &capture.response].map(text))
                .iter()
                .any(|it| it.contains(word)),
        })
    }
}

/// Nearly every script has `post`, `404` and `/api` somewhere in it.
fn is_about_the_line(word: &str) -> bool {
    let is_a_status = matches!(word.as_bytes(), [b'1'..=b'5', b'x', b'x'] | [b'1'..=b'5', b'0'..=b'9', b'0'..=b'9']);
    is_a_status || word.starts_with('/') || METHODS.contains(&word)
}

/// As the page shows it: uncompressed, and a form with its escapes decoded too.
fn text(message: &Message) -> String {
    let headers = message.headers();
    let decoded = headers.get(CONTENT_ENCODING).and_then(|encoding| decode(encoding.to_str().ok()?, &message.body));
    let bytes = decoded.as_ref().map_or(&message.body, |body| &body.bytes);
    let is_a_form = headers.get("content-type").is_some_and(|it| it.as_bytes().starts_with(b"application/x-www-form"));
    let fields = url::form_urlencoded::parse(if is_a_form { bytes } else { &[] })
        .map(|(name, value)| format!(" {name}={value}"));
    (String::from_utf8_lossy(bytes).into_owned() + &fields.collect::<String>()).to_lowercase()
}
