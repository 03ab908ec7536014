//! For backends that cannot read a chunked body, as many WSGI servers cannot.

use std::{sync::Arc, time::Duration};

use http::{
    HeaderMap,
    header::{CONTENT_LENGTH, EXPECT, TRAILER, TRANSFER_ENCODING},
};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::{sync::Semaphore, time::timeout};

use super::{Body, full};

pub const MAX_BUFFERED_BODY: usize = 32 << 20;
/// For each piece, so that a visitor who has stalled gives the room back.
const STALL_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum Unbuffered {
    TooLarge,
    NoRoom,
    Broken,
}

/// Reads a body of unknown length to its end. Each byte takes a permit of `room` until it has been sent on.
pub async fn with_length(headers: &mut HeaderMap, mut body: Body, room: &Arc<Semaphore>) -> Result<Body, Unbuffered> {
    if body.size_hint().exact().is_some() {
        return Ok(body);
    }
    let take = |bytes: usize| room.clone().try_acquire_many_owned(bytes as u32).map_err(|_| Unbuffered::NoRoom);
    let (mut whole, mut taken) = (Vec::new(), take(0)?);
    while let Some(frame) = timeout(STALL_LIMIT, body.frame()).await.map_err(|_| Unbuffered::Broken)? {
        let data = frame.map_err(|_| Unbuffered::Broken)?.into_data().unwrap_or_default();
        if whole.len() + data.len() > MAX_BUFFERED_BODY {
            return Err(Unbuffered::TooLarge);
        }
        taken.merge(take(data.len())?);
        whole.extend(data);
    }
    [TRANSFER_ENCODING, TRAILER, EXPECT].iter().for_each(|name| drop(headers.remove(name)));
    headers.insert(CONTENT_LENGTH, whole.len().into());
    Ok(full(bytes::Bytes::from_owner(Held { whole, _taken: taken })))
}

struct Held {
    whole: Vec<u8>,
    _taken: tokio::sync::OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.whole
    }
}
