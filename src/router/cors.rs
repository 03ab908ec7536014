//! Cross-origin requests. The route's policy replaces whatever the backend says.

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

/// The response, if the request is a preflight. The response still has to be [marked](mark).
pub fn preflight(cors: &Cors, request: &Parts) -> Option<Response<Body>> {
    let asked = &request.headers;
    let is_preflight = request.method == Method::OPTIONS && asked.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
    let origin = asked.get(ORIGIN).filter(|_| is_preflight)?;
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::NO_CONTENT;
    if allows(cors, origin) {
        // With credentials a browser takes an asterisk literally, so the browser's own list is echoed.
        let list = |allowed: &Option<Value>, requested: HeaderName| {
            allowed
                .as_ref()
                .and_then(|Value(list)| if list == "*" { asked.get(requested) } else { Some(list) })
                .cloned()
        };
        let answers = [
            (ACCESS_CONTROL_ALLOW_METHODS, list(&cors.methods, ACCESS_CONTROL_REQUEST_METHOD)),
            (ACCESS_CONTROL_ALLOW_HEADERS, list(&cors.headers, ACCESS_CONTROL_REQUEST_HEADERS)),
            (ACCESS_CONTROL_MAX_AGE, Some(cors.max_age.into())),
        ];
        response.headers_mut().extend(answers.into_iter().filter_map(|(name, value)| Some((name, value?))));
    }
    Some(response)
}

pub fn mark(cors: &Cors, origin: Option<&HeaderValue>, response: &mut HeaderMap) {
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
        exposed => exposed.as_ref().map(|Value(list)| list.clone()),
    };
    response.extend(exposed.map(|list| (ACCESS_CONTROL_EXPOSE_HEADERS, list)));
}

fn allows(cors: &Cors, origin: &HeaderValue) -> bool {
    let Ok(origin) = origin.to_str() else { return false };
    let is_plain = |it: u8| it.is_ascii_alphanumeric() || b"-_".contains(&it) || (it == b'.' && !cors.is_narrow);
    let is_host = |text: &str| !text.is_empty() && text.bytes().all(is_plain);
    cors.origins.iter().any(|allowed| match allowed.split_once('*') {
        Some(("", "")) => true,
        Some((start, end)) => origin.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)).is_some_and(is_host),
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
