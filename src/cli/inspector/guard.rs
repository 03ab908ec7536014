//! Keeps other web sites out of the inspector. Captures hold cookies and tokens, and a replay acts on the app.

use axum::{
    extract::Request,
    middleware::Next,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, StatusCode, uri::Authority};

const SECURITY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    // Captures stay off the disk, the browser's cache included.
    ("cache-control", "no-store"),
];

pub async fn only_this_site(request: Request, next: Next) -> Response {
    let mut response = match refusal_reason(request.headers(), request.uri().path()) {
        Some(why) => (StatusCode::FORBIDDEN, why).into_response(),
        None => next.run(request).await,
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn refusal_reason(headers: &HeaderMap, path: &str) -> Option<&'static str> {
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = header("host").unwrap_or_default();

    // The name is checked against DNS rebinding. Any port is allowed, so that `ssh -L` works.
    let is_loopback =
        host.parse::<Authority>().is_ok_and(|host| matches!(host.host(), "127.0.0.1" | "localhost" | "[::1]"));
    let is_proxied = ["x-forwarded-for", "x-forwarded-host", "cf-ray"].iter().any(|name| headers.contains_key(*name));
    let has_foreign_origin = header("origin").is_some_and(|origin| origin.strip_prefix("http://") != Some(host));
    let is_cross_site = header("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
    // Any site may link to the page itself.
    let is_page = path == "/";

    if !is_loopback {
        Some("The inspector answers only as 127.0.0.1 or localhost.")
    } else if is_proxied {
        Some("The inspector does not answer through a proxy or a tunnel.")
    } else if has_foreign_origin || (is_cross_site && !is_page) {
        Some("The inspector does not answer other sites.")
    } else {
        None
    }
}
