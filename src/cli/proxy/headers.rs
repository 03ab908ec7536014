//! The few headers that the proxy changes.

use http::{HeaderMap, HeaderName, HeaderValue, header::HOST};

/// The public name moves to X-Forwarded-Host, where frameworks look when they build links.
pub fn replace_host(headers: &mut HeaderMap, host: &HeaderValue) {
    if let Some(public) = headers.insert(HOST, host.clone()) {
        headers.insert(HeaderName::from_static("x-forwarded-host"), public);
    }
}
