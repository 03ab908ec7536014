//! Fetches the page that replaces an error.

use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode, Uri,
    header::{ACCEPT, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE, WWW_AUTHENTICATE},
    request::Parts,
};

use super::{refusal::Refusal, routing::Found, state::Router, subrequest, template::Source};
use crate::{
    forward::{Body, headers::forbid_edge_caching, query},
    table::ErrorPages,
};

/// Returns the error itself if its page cannot be had.
pub async fn replace(
    router: &Router,
    found: &Found,
    pages: &ErrorPages,
    (source, request): (&Source<'_>, &Parts),
    error: Response<Body>,
) -> Response<Body> {
    let Some(backend) = found.backend(pages.destination) else { return error };
    let mut head = subrequest::head_of(request);
    head.uri = Uri::from_static("/");
    if head.method != Method::HEAD {
        head.method = Method::GET;
    }
    // These are about the page that was asked for.
    for name in [IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE] {
        head.headers.remove(name);
    }
    if describe(pages, error.status(), source, request, &mut head.headers).is_err() {
        return error;
    }
    let Ok(mut page) = subrequest::send(router, found, backend, head, Body::default()).await else { return error };
    for challenge in error.headers().get_all(WWW_AUTHENTICATE) {
        page.headers_mut().append(WWW_AUTHENTICATE, challenge.clone());
    }
    // The page may well have status 200, and would then be kept as the file that was asked for.
    forbid_edge_caching(page.headers_mut());
    page
}

/// Sets the headers from which a backend for errors chooses its page.
pub fn describe(
    pages: &ErrorPages,
    status: StatusCode,
    source: &Source,
    request: &Parts,
    headers: &mut HeaderMap,
) -> Result<(), Refusal> {
    let target = HeaderValue::try_from(&*query::encoded(&source.asked.to_string()));
    headers.insert("x-original-uri", target.map_err(|_| Refusal::BadTarget)?);
    headers.insert("x-code", status.as_u16().into());
    match request.headers.get(ACCEPT) {
        Some(accepted) => headers.insert("x-format", accepted.clone()),
        None => headers.remove("x-format"),
    };
    source.edit_headers(&pages.edits, request)?.apply_to(headers, StatusCode::OK);
    Ok(())
}
