//! Calls from a page at one of the tunnel's hostnames to another that has a password.
//!
//! A browser sends no credentials with a preflight. The proxy answers it, so the app gets no request without a
//! password.

use http::{
    HeaderValue, Method, Response, StatusCode,
    header::{
        ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
        ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, CACHE_CONTROL,
        ORIGIN,
    },
    request::Parts,
};

use super::Proxy;
use crate::forward::Body;

impl Proxy {
    /// The request's origin, if it is one of the tunnel's own.
    pub(super) fn own_origin(&self, head: &Parts) -> Option<HeaderValue> {
        let (origin, tunnel) = (head.headers.get(ORIGIN)?, self.session.tunnel.borrow().clone()?);
        let hostname = origin.to_str().ok()?.strip_prefix("https://")?;
        tunnel.status_or_empty().held_hostnames().any(|own| own.as_str() == hostname).then(|| origin.clone())
    }
}

/// What to answer a request from `origin` that has no password. The page may read the 401, and so can say why it fails.
pub fn answer(head: &Parts, origin: HeaderValue, refusal: Response<Body>) -> Response<Body> {
    let mut response = refusal;
    if let Some(method) = head.headers.get(ACCESS_CONTROL_REQUEST_METHOD).filter(|_| head.method == Method::OPTIONS) {
        response = Response::default();
        *response.status_mut() = StatusCode::NO_CONTENT;
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        for names in head.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
    }
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    response
}
