//! Turns a capture back into a request, with the user's edits, so that it can be sent again.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Request,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE},
    uri::PathAndQuery,
};
use serde::Deserialize;

use crate::{cli::traffic::Capture, forward::query};

/// What to change. The rest is sent byte for byte, so a webhook's signature stays valid.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edits {
    method: Option<String>,
    target: Option<String>,
    headers: Option<Vec<(String, String)>>,
    body: Option<String>,
}

/// Returns the index of the app to send to, and the request. Errors are shown on the page.
pub fn request(capture: Capture, edits: Edits) -> Result<(usize, Request<Bytes>)> {
    let app = capture.app.context("It was not an HTTP request for one of the apps.")?;
    let mut headers = match edits.headers {
        Some(pairs) => parse_headers(pairs)?,
        None => capture.request.headers(),
    };
    ensure!(!headers.contains_key(UPGRADE), "A WebSocket, or any other upgrade, cannot be replayed.");

    let body = if let Some(text) = edits.body {
        // The editor shows the decoded body, so an edited body has no encoding.
        headers.remove(CONTENT_ENCODING);
        Bytes::from(text)
    } else {
        ensure!(capture.request.is_whole(), "Only part of the request's body was captured.");
        Bytes::from(capture.request.body)
    };
    headers.remove(EXPECT);
    let was_chunked = headers.remove(TRANSFER_ENCODING).is_some();
    if was_chunked || headers.contains_key(CONTENT_LENGTH) || !body.is_empty() {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }

    let mut request = Request::new(body);
    *request.headers_mut() = headers;
    *request.method_mut() = match edits.method {
        Some(method) => method.trim().parse().ok().with_context(|| format!("{method:?} is not a method."))?,
        None => capture.method,
    };
    let target = match &edits.target {
        Some(typed) => query::escape(typed.trim().as_bytes()),
        None => capture.target.as_bytes().into(),
    };
    let path = PathAndQuery::try_from(&*target).ok().filter(|_| target.starts_with(b"/"));
    let complaint =
        || format!("{:?} is not a path such as /orders?page=2.", edits.target.as_ref().unwrap_or(&capture.target));
    *request.uri_mut() = path.with_context(complaint)?.into();
    Ok((app, request))
}

fn parse_headers(pairs: Vec<(String, String)>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs {
        let name: HeaderName = name.trim().parse().ok().with_context(|| format!("{name:?} is not a header name."))?;
        let value = HeaderValue::from_bytes(value.trim().as_bytes());
        let value = value.ok().with_context(|| format!("The value of {name} has a control character."))?;
        headers.try_append(name, value).context("There are too many headers.")?;
    }
    Ok(headers)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::cli::traffic::Message;

    fn replay(body: &[u8], edits: Value) -> Result<Request<Bytes>> {
        let headers = [("content-encoding", "gzip"), ("transfer-encoding", "chunked")];
        let headers = parse_headers(headers.map(|(name, value)| (name.into(), value.into())).into())?;
        let mut capture = Capture {
            app: Some(0),
            target: "/hook".into(),
            request: Message::new(&headers, true),
            ..Capture::default()
        };
        capture.request.append(body);
        Ok(request(capture, serde_json::from_value(edits)?)?.1)
    }

    #[test]
    fn the_framing_follows_the_body_that_is_sent() {
        let same = replay(b"\x1f\x8b\x08", json!({})).unwrap();
        assert_eq!(format!("{:?}", same.headers()), r#"{"content-encoding": "gzip", "content-length": "3"}"#);
        let edited = replay(b"\x1f\x8b\x08", json!({"body": "café"})).unwrap();
        assert_eq!(format!("{:?}", edited.headers()), r#"{"content-length": "5"}"#);
    }

    #[test]
    fn a_body_that_was_cut_is_never_sent_as_if_whole() {
        let long = vec![0; Message::MAX_BODY_BYTES + 1];
        assert_eq!(replay(&long, json!({})).unwrap_err().to_string(), "Only part of the request's body was captured.");
        assert_eq!(replay(&long, json!({"body": "new"})).unwrap().body(), "new");
    }

    #[test]
    fn a_bad_edit_is_named() {
        for (edits, complaint) in [
            (json!({"method": "G T"}), "is not a method"),
            (json!({"target": "http://example.com/"}), "is not a path"),
            (json!({"headers": [["a b", "c"]]}), "is not a header name"),
            (json!({"headers": [["a", "b\r\nc: d"]]}), "has a control character"),
            (json!({"headers": [["upgrade", "websocket"]]}), "cannot be replayed"),
        ] {
            assert!(replay(b"", edits).unwrap_err().to_string().contains(complaint), "{complaint}");
        }
    }
}
