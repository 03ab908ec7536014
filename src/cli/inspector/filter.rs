//! The filter above the list.

use std::cell::OnceCell;

use http::header::CONTENT_LENGTH;
use percent_encoding::percent_decode_str;

use super::{content::Content, view::shown_target};
use crate::cli::traffic::{Capture, Message};

const METHODS: [&str; 9] = ["get", "head", "post", "put", "patch", "delete", "options", "ws", "tcp"];
const MAX_WORDS: usize = 16;

/// Every word must match, and none that starts with a minus.
pub struct Filter(Vec<String>);

/// What can be searched of a request or a response, in lower case.
struct Searchable {
    /// Names and values, but not the length.
    headers: Vec<(String, String)>,
    body: String,
    /// Nearly every page and script has `post`, `404` and `/api` somewhere in it.
    is_code: bool,
}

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
        let target = shown_target(capture);
        let decoded = percent_decode_str(&target).decode_utf8_lossy();
        let line = format!("{method} {target} {decoded} {status}").to_lowercase();
        let messages = OnceCell::new();
        let messages = || messages.get_or_init(|| [&capture.request, &capture.response].map(Searchable::of)).iter();
        self.0.iter().all(|word| match word.strip_prefix('-').filter(|rest| !rest.is_empty()) {
            // A page that mentions its favicon is not a request for it.
            Some(unwanted) => !line.contains(unwanted),
            None if line.contains(word) => true,
            None if matches!(word.as_bytes(), [b'1'..=b'5', b'x', b'x']) => false,
            None if could_be_in_line(word) => messages().any(|message| message.has_whole(word)),
            None => messages().any(|message| message.has(word)),
        })
    }
}

/// Whether the word is a method, a status or a path.
fn could_be_in_line(word: &str) -> bool {
    matches!(word.as_bytes(), [b'1'..=b'5', b'0'..=b'9', b'0'..=b'9'])
        || word.starts_with('/')
        || METHODS.contains(&word)
}

impl Searchable {
    fn of(message: &Message) -> Self {
        let content = Content::of(message);
        let mut body = content.text().map_or_else(|| String::from_utf8_lossy(&content.bytes).into(), |it| it.text);
        if content.content_type.starts_with("application/x-www-form") {
            body.extend(url::form_urlencoded::parse(&content.bytes).map(|(name, value)| format!(" {name}={value}")));
        }
        // They may lie beyond the captured start of the body.
        body.extend(
            message
                .form
                .iter()
                .flat_map(|form| form.fields())
                .map(|field| format!(" {} {} {}", field.name, field.file_name.unwrap_or_default(), field.text)),
        );
        let headers = message.headers();
        let headers = headers.iter().filter(|(name, _)| *name != CONTENT_LENGTH);
        let headers =
            headers.map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).to_lowercase()));
        let is_code = ["html", "javascript", "css"].iter().any(|kind| content.content_type.contains(kind));
        Self { headers: headers.collect(), body: body.to_lowercase(), is_code }
    }

    fn has(&self, word: &str) -> bool {
        self.body.contains(word) || self.headers.iter().any(|(name, value)| name.contains(word) || value.contains(word))
    }

    /// Whether a header is just this word, or data has it outside any longer word or number.
    fn has_whole(&self, word: &str) -> bool {
        let stands_alone = |(at, _): (usize, &str)| {
            let (before, after) = (&self.body[..at], &self.body[at + word.len()..]);
            word.starts_with('/')
                || !(before.ends_with(char::is_alphanumeric) || after.starts_with(char::is_alphanumeric))
        };
        self.headers.iter().any(|(_, value)| value == word)
            || (!self.is_code && self.body.match_indices(word).any(stands_alone))
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, Method, StatusCode};

    use super::*;

    #[test]
    fn a_word_is_found_in_data_and_headers_and_a_method_is_not_found_in_a_page() {
        let message = |headers: &[(&str, &str)], body: &str| {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let mut message = Message::new(&headers.collect::<HeaderMap>(), true);
            message.append(body.as_bytes());
            message
        };
        let capture = Capture {
            method: Method::POST,
            target: "/hook?to=ada%40example.com".into(),
            status: Some(StatusCode::OK),
            request: message(
                &[("x-event", "patch"), ("x-delivery", "Ab-404-Cd"), ("content-length", "301")],
                r#"{"action": "delete", "amount": 250, "id": 15003, "ref": "x/refs/heads/main", "target": "5xx"}"#,
            ),
            response: message(&[("content-type", "text/html")], "<form method=put action=/api>Thanks"),
            ..Capture::default()
        };
        for word in [
            "delete",
            "250",
            "/refs/heads",
            "patch",
            "ab-404",
            "x-delivery",
            "thanks",
            "ada@example",
            "post /hook 2xx -delete",
        ] {
            assert!(Filter::new(word).passes(&capture), "{word}");
        }
        for word in ["get", "500", "404", "301", "5xx", "put", "/api", "-hook"] {
            assert!(!Filter::new(word).passes(&capture), "{word}");
        }
    }
}
