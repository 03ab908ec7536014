//! The simple filters of a rule: header changes, rewrites, redirects and fixed responses.

use http::{
    HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Uri,
    header::{CONTENT_TYPE, HOST, LOCATION},
    request::Parts,
};

use super::{
    refusal::Refusal,
    visit::{Visit, usual_port},
};
use crate::{
    forward::{Body, full, query},
    table::{HeaderChanges, PathChange, PathMatch, Redirect, Value, path},
};

pub fn change_headers(headers: &mut HeaderMap, changes: &HeaderChanges) {
    for name in &changes.remove {
        headers.remove(&name.0);
    }
    // Of two names that differ only in case, the first counts.
    for (name, value) in changes.set.iter().rev() {
        headers.insert(&name.0, value.0.clone());
    }
    for (name, value) in &changes.add {
        headers.append(&name.0, value.0.clone());
    }
}

/// The public hostname moves to X-Forwarded-Host, where frameworks look when they build links.
pub fn rewrite_host(request: &mut Parts, host: &Value) {
    if let Some(public) = request.headers.insert(HOST, host.0.clone()) {
        request.headers.insert(HeaderName::from_static("x-forwarded-host"), public);
    }
}

/// The target with its path changed. `original` is the target as the visitor sent it, so that a backend's rewrite
/// replaces the rule's rewrite.
pub fn rewritten(original: &Uri, change: &PathChange, matched: &PathMatch) -> Result<Uri, Refusal> {
    let path = match (change, matched) {
        (PathChange::Prefix(new), PathMatch::Prefix(old)) => {
            [new.trim_end_matches('/'), path::after_prefix(original.path(), old)].concat()
        }
        (PathChange::Prefix(new) | PathChange::Whole(new), _) => new.clone(),
    };
    let root = if path.is_empty() { "/" } else { "" };
    let query_mark = if original.query().is_some() { "?" } else { "" };
    [root, &path, query_mark, original.query().unwrap_or_default()].concat().parse().map_err(|_| Refusal::BadTarget)
}

/// Any part of the URL that the redirect leaves out is the request's own.
pub fn redirect(to: &Redirect, visit: &Visit, original: &Uri, matched: &PathMatch) -> Result<Response<Body>, Refusal> {
    let is_https = to.is_https.unwrap_or(visit.is_https);
    let scheme = if is_https { "https" } else { "http" };
    let host = to.host.as_ref().unwrap_or(&visit.host);
    let port = to.port.or(to.is_https.map(usual_port)).unwrap_or(visit.port);
    let port_suffix = if port == usual_port(is_https) { String::new() } else { format!(":{port}") };
    let target = match &to.path {
        Some(change) => rewritten(original, change, matched)?.to_string(),
        None => original.to_string(),
    };
    moved(to.status, &format!("{scheme}://{host}{port_suffix}{target}"))
}

pub fn to_https(visit: &Visit, original: &Uri) -> Result<Response<Body>, Refusal> {
    let to = Redirect { status: 308, is_https: Some(true), ..Redirect::default() };
    redirect(&to, visit, original, &PathMatch::default())
}

pub fn empty(status: u16) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::NOT_FOUND);
    response
}

pub fn page(status: u16, html: &str) -> Response<Body> {
    let mut response = empty(status).map(|_| full(html.to_owned()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/html"));
    response
}

/// The statuses to which nginx's `add_header` applies.
pub fn is_success_or_redirect(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 201 | 204 | 206 | 301..=304 | 307 | 308)
}

/// A redirect to `url`.
pub fn moved(status: u16, url: &str) -> Result<Response<Body>, Refusal> {
    let location = HeaderValue::try_from(&*query::encoded(url));
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::FOUND);
    response.headers_mut().insert(LOCATION, location.map_err(|_| Refusal::BadTarget)?);
    Ok(response)
}
