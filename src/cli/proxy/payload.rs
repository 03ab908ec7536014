//! What a body is made of. Each frame is handed on as it comes, and shown to the recording on the way.

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::{Body, Frame, Incoming};

/// A stream from the other side, or bytes of the proxy's own.
pub type Payload = Either<Incoming, Full<Bytes>>;
pub type Error = <Payload as Body>::Error;
pub type Next = Option<Result<Frame<Bytes>, Error>>;

/// The data that a poll brought, and whether it is the last. hyper stops polling as soon as it
/// knows, so there may never be a `None`.
pub fn progress<'a>(next: &'a Next, rest: &Payload) -> (&'a [u8], bool) {
    match next {
        Some(Ok(frame)) => frame.data_ref().map_or((&[], true), |data| (data, rest.is_end_stream())),
        Some(Err(_)) => (&[], false),
        None => (&[], true),
    }
}
