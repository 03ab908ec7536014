//! A copy of a request, kept so that the request can be sent again.

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Uri};
use hyper::body::Body as _;

use super::{Body, full};

pub struct Replica {
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
}

impl Replica {
    /// `body` is the whole of the request's body.
    pub fn new(request: &Request<Body>, body: Bytes) -> Self {
        Self { method: request.method().clone(), uri: request.uri().clone(), headers: request.headers().clone(), body }
    }

    /// None unless sending the request twice can do no harm.
    pub fn if_safe(request: &Request<Body>) -> Option<Self> {
        let is_safe = request.method().is_safe() && request.body().is_end_stream();
        is_safe.then(|| Self::new(request, Bytes::new()))
    }

    pub fn request(&self) -> Request<Body> {
        let mut request = Request::new(full(self.body.clone()));
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.headers_mut() = self.headers.clone();
        request
    }
}
