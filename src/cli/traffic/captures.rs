//! Keeps the latest requests and responses in full, for the inspector. They live in memory only.

use std::{collections::VecDeque, time::Duration};

use chrono::{DateTime, Utc};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::form::Form;

pub type CaptureId = u64;

/// One request as the app received it, and as much of the response as has come.
#[derive(Clone, Debug, Default)]
pub struct Capture {
    pub started_at: DateTime<Utc>,
    pub method: Method,
    /// The path and query, in the form that [`query::escape`](crate::forward::query) gives them.
    pub target: String,
    pub websocket: bool,
    /// The index of the app in the session's forwards, if the request matched one.
    pub app: Option<usize>,
    pub replay_of: Option<CaptureId>,
    pub request: Message,
    pub status: Option<StatusCode>,
    pub response: Message,
    /// From the start to the response's headers.
    pub waited: Option<Duration>,
    /// From the start to the response's end.
    pub duration: Option<Duration>,
    /// Why the exchange did not complete.
    pub failure: Option<String>,
}

impl Capture {
    fn memory_bytes(&self) -> usize {
        self.target.len() + self.request.memory_bytes() + self.response.memory_bytes()
    }

    /// Whether it seems to be a page's script, style or image.
    fn is_asset(&self) -> bool {
        let path = self.target.split('?').next().unwrap_or_default();
        let has_extension = path.rsplit('/').next().is_some_and(|name| name.contains('.'));
        self.method.is_safe() && (has_extension || path.starts_with("/@"))
    }

    fn kind(&self) -> CaptureKind {
        if !self.method.is_safe() {
            CaptureKind::Write
        } else if self.is_asset() {
            CaptureKind::Asset
        } else {
            CaptureKind::OtherRead
        }
    }
}

/// Each kind is stored in its own [`Ring`], at this index.
enum CaptureKind {
    Asset = 0,
    OtherRead = 1,
    Write = 2,
}

/// The headers and body of a request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// `name:value` lines. A cloned `HeaderMap` would pin the connection's whole read buffer.
    head: Vec<u8>,
    /// The start of the body.
    pub body: Vec<u8>,
    /// How much of the body has passed, kept or not.
    pub size: u64,
    pub ended: bool,
    pub form: Option<Box<Form>>,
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
        Self { head, ended, form: Form::new(headers).map(Box::new), ..Self::default() }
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
        if kept.len() < data.len() {
            self.body.shrink_to_fit();
        }
        self.size += data.len() as u64;
        if let Some(form) = &mut self.form {
            form.append(data);
        }
    }

    /// Whether `body` is all of it.
    pub fn is_whole(&self) -> bool {
        self.ended && self.size == self.body.len() as u64
    }

    fn memory_bytes(&self) -> usize {
        self.head.capacity() + self.body.capacity() + self.form.as_deref().map_or(0, Form::weight)
    }
}

/// A bounded store of captures. The default value is disabled, and keeps nothing.
///
/// When it is full, the oldest capture of the largest kind is evicted, so a flood of assets pushes out
/// no webhook. The limit on bytes evicts only large captures.
#[derive(Default)]
pub struct Captures {
    enabled: bool,
    rings: [Ring; 3],
    /// Ids count from 1.
    last_id: CaptureId,
    revision: u64,
}

/// The captures of one [`CaptureKind`].
#[derive(Default)]
struct Ring {
    /// Oldest first.
    captures: VecDeque<(CaptureId, Capture)>,
    memory_bytes: usize,
}

impl Ring {
    fn index(&self, id: CaptureId) -> Option<usize> {
        self.captures.binary_search_by_key(&id, |(stored_id, _)| *stored_id).ok()
    }
}

impl Captures {
    pub const MAX_COUNT: usize = 500;
    pub const MAX_BYTES: usize = 16 << 20;
    /// `MAX_COUNT` captures of this size fit within `MAX_BYTES`.
    const SMALL_BYTES: usize = Self::MAX_BYTES / Self::MAX_COUNT;

    pub fn enabled() -> Self {
        Self { enabled: true, ..Self::default() }
    }

    /// Changes whenever any capture does.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn get(&self, id: CaptureId) -> Option<&Capture> {
        self.rings.iter().find_map(|ring| Some(&ring.captures[ring.index(id)?].1))
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (CaptureId, &Capture)> {
        let mut all: Vec<&(CaptureId, Capture)> = self.rings.iter().flat_map(|ring| &ring.captures).collect();
        all.sort_by_key(|(id, _)| *id);
        all.into_iter().map(|(id, capture)| (*id, capture))
    }

    pub fn clear(&mut self) {
        self.rings = Default::default();
        self.revision += 1;
    }

    pub(super) fn insert(&mut self, capture: impl FnOnce() -> Capture) -> Option<CaptureId> {
        if !self.enabled {
            return None;
        }
        let capture = capture();
        let ring = &mut self.rings[capture.kind() as usize];
        self.last_id += 1;
        ring.memory_bytes += capture.memory_bytes();
        ring.captures.push_back((self.last_id, capture));
        self.changed();
        Some(self.last_id)
    }

    /// Does nothing if the capture has been evicted.
    pub(super) fn update(&mut self, id: CaptureId, change: impl FnOnce(&mut Capture)) {
        let Some((index, ring)) = self.rings.iter_mut().find_map(|ring| Some((ring.index(id)?, ring))) else { return };
        let (_, capture) = &mut ring.captures[index];
        ring.memory_bytes -= capture.memory_bytes();
        change(capture);
        ring.memory_bytes += capture.memory_bytes();
        self.changed();
    }

    fn changed(&mut self) {
        self.revision += 1;
        self.evict(|ring| ring.captures.len(), Self::MAX_COUNT, |_| true);
        self.evict(|ring| ring.memory_bytes, Self::MAX_BYTES, |capture| capture.memory_bytes() > Self::SMALL_BYTES);
    }

    /// Evicts captures until the sum of `size` over the rings is within `limit`.
    fn evict(&mut self, size: fn(&Ring) -> usize, limit: usize, may_evict: fn(&Capture) -> bool) {
        while self.rings.iter().map(size).sum::<usize>() > limit {
            let oldest = |ring: &Ring| ring.captures.iter().position(|(_, capture)| may_evict(capture));
            let candidates = self.rings.iter_mut().filter_map(|ring| Some((oldest(ring)?, ring)));
            let Some((index, largest)) = candidates.max_by_key(|(_, ring)| size(ring)) else { return };
            if let Some((_, evicted)) = largest.captures.remove(index) {
                largest.memory_bytes -= evicted.memory_bytes();
            }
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
    fn a_flood_of_one_kind_pushes_out_no_other() {
        let mut captures = Captures::enabled();
        let mut add = |method, target: &str, bytes| {
            let id = captures.insert(|| Capture { method, target: target.into(), ..Capture::default() }).unwrap();
            captures.update(id, |capture| capture.response.append(&vec![0; bytes]));
            id
        };
        let kept = [add(Method::POST, "/hook.php", 10), add(Method::GET, "/hook?challenge=1.5", 10)];
        (0..1000).for_each(|index| _ = add(Method::GET, "/app.js?v=1", if index < 900 { 10 } else { 1 << 20 }));
        assert!(kept.iter().all(|&id| captures.get(id).is_some()));
        assert!(captures.iter().map(|(_, capture)| capture.memory_bytes()).sum::<usize>() <= Captures::MAX_BYTES);
    }

    #[test]
    fn large_uploads_do_not_push_out_a_small_webhook() {
        let mut captures = Captures::enabled();
        for bytes in [13].into_iter().chain([1_500_000; 40]) {
            let id = captures.insert(|| Capture { method: Method::POST, ..Capture::default() }).unwrap();
            vec![0; bytes].chunks(60_000).for_each(|data| captures.update(id, |capture| capture.request.append(data)));
        }
        assert_eq!(captures.get(1).unwrap().request.size, 13);
        assert!(captures.get(2).is_none() && captures.iter().count() >= 15);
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
