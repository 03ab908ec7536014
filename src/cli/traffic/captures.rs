//! The latest requests in full, for the inspector. They live in memory only.

use std::{collections::VecDeque, time::Duration};

use chrono::{DateTime, Utc};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

pub type CaptureId = u64;

/// One request as the app received it, and as much of the response as has come.
#[derive(Clone, Debug, Default)]
pub struct Capture {
    pub started_at: DateTime<Utc>,
    pub method: Method,
    /// The path and query.
    pub target: String,
    pub websocket: bool,
    pub replay_of: Option<CaptureId>,
    pub request: Message,
    pub status: Option<StatusCode>,
    pub response: Message,
    /// From the start to the response's headers.
    pub waited: Option<Duration>,
    /// From the start to the response's end.
    pub duration: Option<Duration>,
    /// Why the exchange did not run its course.
    pub failure: Option<String>,
}

impl Capture {
    fn weight(&self) -> usize {
        self.target.len() + self.request.weight() + self.response.weight()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Message {
    /// `name:value` lines. A cloned `HeaderMap` would pin the connection's whole read buffer.
    head: Vec<u8>,
    /// The start of the body.
    pub body: Vec<u8>,
    /// How much of the body has passed, kept or not.
    pub size: u64,
    pub ended: bool,
}

impl Message {
    pub const MAX_BODY_BYTES: usize = 1 << 20;

    pub fn new(headers: &HeaderMap, ended: bool) -> Self {
        let length = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 2).sum();
        let mut head = Vec::with_capacity(length);
        for (name, value) in headers {
            for part in [name.as_ref(), &b":"[..], value.as_bytes(), b"\n"] {
                head.extend_from_slice(part);
            }
        }
        Self { head, ended, ..Self::default() }
    }

    pub fn headers(&self) -> HeaderMap {
        let header = |line: &[u8]| {
            let colon = line.iter().position(|&byte| byte == b':')?;
            Some((HeaderName::from_bytes(&line[..colon]).ok()?, HeaderValue::from_bytes(&line[colon + 1..]).ok()?))
        };
        self.head.split(|&byte| byte == b'\n').filter_map(header).collect()
    }

    pub fn append(&mut self, data: &[u8]) {
        let kept = &data[..data.len().min(Self::MAX_BODY_BYTES - self.body.len())];
        self.body.extend_from_slice(kept);
        self.size += data.len() as u64;
    }

    /// Whether `body` is all of it.
    pub fn is_whole(&self) -> bool {
        self.ended && self.size == self.body.len() as u64
    }

    fn weight(&self) -> usize {
        self.head.capacity() + self.body.capacity()
    }
}

/// A ring in which the oldest capture makes room for the newest. By default it keeps nothing.
#[derive(Default)]
pub struct Captures {
    enabled: bool,
    ring: VecDeque<Capture>,
    /// How many have left the ring. Ids count from 1.
    evicted: u64,
    weight: usize,
    revision: u64,
}

impl Captures {
    pub const MAX_COUNT: usize = 500;
    pub const MAX_BYTES: usize = 16 << 20;

    pub fn enabled() -> Self {
        Self { enabled: true, ..Self::default() }
    }

    /// Changes whenever any capture does.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn get(&self, id: CaptureId) -> Option<&Capture> {
        self.ring.get(self.index(id)?)
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (CaptureId, &Capture)> {
        (self.evicted + 1..).zip(&self.ring)
    }

    pub fn clear(&mut self) {
        self.evicted += self.ring.drain(..).len() as u64;
        self.weight = 0;
        self.revision += 1;
    }

    pub(super) fn insert(&mut self, capture: impl FnOnce() -> Capture) -> Option<CaptureId> {
        let capture = self.enabled.then(capture)?;
        self.weight += capture.weight();
        self.ring.push_back(capture);
        self.changed();
        Some(self.evicted + self.ring.len() as u64)
    }

    /// Does nothing if the capture has been evicted.
    pub(super) fn update(&mut self, id: CaptureId, change: impl FnOnce(&mut Capture)) {
        let Some(capture) = self.index(id).and_then(|index| self.ring.get_mut(index)) else { return };
        self.weight -= capture.weight();
        change(capture);
        self.weight += capture.weight();
        self.changed();
    }

    fn index(&self, id: CaptureId) -> Option<usize> {
        id.checked_sub(self.evicted + 1)?.try_into().ok()
    }

    fn changed(&mut self) {
        self.revision += 1;
        while (self.ring.len() > Self::MAX_COUNT || self.weight > Self::MAX_BYTES)
            && let Some(oldest) = self.ring.pop_front()
        {
            self.weight -= oldest.weight();
            self.evicted += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_captures_make_room_by_count() {
        let mut captures = Captures::enabled();
        let ids: Vec<_> = (0..600).filter_map(|_| captures.insert(Capture::default)).collect();
        assert_eq!(captures.iter().map(|(id, _)| id).collect::<Vec<_>>(), ids[100..]);
        assert!(captures.get(100).is_none() && captures.get(101).is_some());
    }

    #[test]
    fn the_oldest_captures_make_room_by_size_and_a_long_body_is_cut() {
        let (mut captures, upload) = (Captures::enabled(), vec![0; 3 << 20]);
        for _ in 0..40 {
            let id = captures.insert(Capture::default).unwrap();
            captures.update(id, |capture| capture.request.append(&upload));
        }
        assert_eq!(captures.iter().count(), 16);
        let request = &captures.get(40).unwrap().request;
        assert_eq!((request.body.len(), request.size), (1 << 20, 3 << 20));
    }

    #[test]
    fn headers_come_back_with_repeats_colons_and_odd_bytes() {
        let mut headers = HeaderMap::new();
        for value in [&b"a=1"[..], b"", b"http://x:1/\xff"] {
            headers.append("set-cookie", HeaderValue::from_bytes(value).unwrap());
        }
        assert_eq!(Message::new(&headers, true).headers(), headers);
    }
}
