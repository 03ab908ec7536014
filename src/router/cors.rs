//! Applies a route's CORS policy, which replaces the backend's own CORS headers.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode,
    header::{
        ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
        ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
        ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
    },
    request::Parts,
};

use crate::{
    forward::Body,
    table::{Cors, Value},
};

const ANY: HeaderValue = HeaderValue::from_static("*");

/// The response, if the request is a preflight. [`add_headers`] must still be applied to that response.
pub fn preflight(cors: &Cors, request: &Parts) -> Option<Response<Body>> {
    let headers = &request.headers;
    if request.method != Method::OPTIONS || !headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD) {
        return None;
    }
    let origin = headers.get(ORIGIN)?;
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::NO_CONTENT;
    if allows(cors, origin) {
        if let Some(methods) = allowed_list(&cors.methods, headers.get(ACCESS_CONTROL_REQUEST_METHOD)) {
            response.headers_mut().insert(ACCESS_CONTROL_ALLOW_METHODS, methods);
        }
        if let Some(names) = allowed_list(&cors.headers, headers.get(ACCESS_CONTROL_REQUEST_HEADERS)) {
            response.headers_mut().insert(ACCESS_CONTROL_ALLOW_HEADERS, names);
        }
        response.headers_mut().insert(ACCESS_CONTROL_MAX_AGE, cors.max_age.into());
    }
    Some(response)
}

/// With credentials a browser takes an asterisk literally, so the browser's own list is echoed in its place.
fn allowed_list(configured: &Option<Value>, requested: Option<&HeaderValue>) -> Option<HeaderValue> {
    let Value(list) = configured.as_ref()?;
    if list == "*" { requested.cloned() } else { Some(list.clone()) }
}

/// Replaces a response's CORS headers with the policy's. `origin` is the request's Origin header.
pub fn add_headers(cors: &Cors, origin: Option<&HeaderValue>, response: &mut HeaderMap) {
    for name in [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_EXPOSE_HEADERS] {
        response.remove(name);
    }
    response.append(VARY, ORIGIN.into());
    // Cloudflare's cache ignores Vary, so where every origin may have the same answer, every request gets it.
    let allowed = if cors.is_for_all() { Some(ANY) } else { origin.filter(|origin| allows(cors, origin)).cloned() };
    let Some(allowed) = allowed else { return };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    if cors.allows_credentials {
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
    let exposed = match &cors.exposed {
        Some(Value(list)) if list == "*" && cors.allows_credentials => {
            response.keys().map(HeaderName::as_str).collect::<Vec<&str>>().join(", ").parse().ok()
        }
        Some(Value(list)) => Some(list.clone()),
        None => None,
    };
    if let Some(list) = exposed {
        response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, list);
    }
}

fn allows(cors: &Cors, origin: &HeaderValue) -> bool {
    let Ok(origin) = origin.to_str() else { return false };
    // A wildcard stands for labels of a hostname, and in a narrow policy for only one.
    let is_label_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_covered = |byte: u8| is_label_byte(byte) || (byte == b'.' && !cors.is_narrow);
    let fits_wildcard = |text: &str| !text.is_empty() && text.bytes().all(is_covered);
    cors.origins.iter().any(|allowed| match allowed.split_once('*') {
        Some(("", "")) => true,
        Some((start, end)) => {
            origin.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)).is_some_and(fits_wildcard)
        }
        None => allowed == origin,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_only_for_labels() {
        let cors = Cors { origins: vec!["https://*.shop.example".into()], ..Cors::default() };
        let allowed = |origin| allows(&cors, &HeaderValue::from_static(origin));
        assert!(allowed("https://a.b.shop.example"));
        for origin in [
            "https://shop.example",
            "http://a.shop.example",
            "https://a.shop.example:8443",
            "https://x.example/.shop.example",
            "null",
        ] {
            assert!(!allowed(origin), "{origin}");
        }
    }
}
