//! The latest requests in full, for the inspector. They live in memory only.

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
    /// The path and query, which is [shielded](crate::forward::query).
    pub target: String,
    pub websocket: bool,
    /// The index of its forward, if it had one.
    pub app: Option<usize>,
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

    /// Whether it seems to be a page's script, style or image.
    fn is_asset(&self) -> bool {
        let path = self.target.split('?').next().unwrap_or_default();
        let has_extension = path.rsplit('/').next().is_some_and(|name| name.contains('.'));
        self.method.is_safe() && (has_extension || path.starts_with("/@"))
    }

    /// A page's assets, other reads, or writes.
    fn kind(&self) -> usize {
        if self.method.is_safe() { usize::from(!self.is_asset()) } else { 2 }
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

    fn weight(&self) -> usize {
        self.head.capacity() + self.body.capacity() + self.form.as_deref().map_or(0, Form::weight)
    }
}

/// The oldest capture of the kind that has the most makes room, so a flood of one kind pushes out no other.
/// Only large captures make room for bytes.
/// By default it keeps nothing.
#[derive(Default)]
pub struct Captures {
    enabled: bool,
    kinds: [Ring; 3],
    /// Ids count from 1.
    last: CaptureId,
    revision: u64,
}

#[derive(Default)]
struct Ring {
    /// Oldest first.
    captures: VecDeque<(CaptureId, Capture)>,
    weight: usize,
}

impl Ring {
    fn index(&self, id: CaptureId) -> Option<usize> {
        self.captures.binary_search_by_key(&id, |(own, _)| *own).ok()
    }
}

impl Captures {
    pub const MAX_COUNT: usize = 500;
    pub const MAX_BYTES: usize = 16 << 20;
    /// Captures of this size fit, however many there are.
    const SMALL_BYTES: usize = Self::MAX_BYTES / Self::MAX_COUNT;

    pub fn enabled() -> Self {
        Self { enabled: true, ..Self::default() }
    }

    /// Changes whenever any capture does.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn get(&self, id: CaptureId) -> Option<&Capture> {
        self.kinds.iter().find_map(|ring| Some(&ring.captures[ring.index(id)?].1))
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (CaptureId, &Capture)> {
        let mut all: Vec<&(CaptureId, Capture)> = self.kinds.iter().flat_map(|ring| &ring.captures).collect();
        all.sort_by_key(|(id, _)| *id);
        all.into_iter().map(|(id, capture)| (*id, capture))
    }

    pub fn clear(&mut self) {
        self.kinds = Default::default();
        self.revision += 1;
    }

    pub(super) fn insert(&mut self, capture: impl FnOnce() -> Capture) -> Option<CaptureId> {
        let capture = self.enabled.then(capture)?;
        let ring = &mut self.kinds[capture.kind()];
        self.last += 1;
        ring.weight += capture.weight();
        ring.captures.push_back((self.last, capture));
        self.changed();
        Some(self.last)
    }

    /// Does nothing if the capture has been evicted.
    pub(super) fn update(&mut self, id: CaptureId, change: impl FnOnce(&mut Capture)) {
        let Some((index, ring)) = self.kinds.iter_mut().find_map(|ring| Some((ring.index(id)?, ring))) else { return };
        let (_, capture) = &mut ring.captures[index];
        ring.weight -= capture.weight();
        change(capture);
        ring.weight += capture.weight();
        self.changed();
    }

    fn changed(&mut self) {
        self.revision += 1;
        self.trim(|ring| ring.captures.len(), Self::MAX_COUNT, |_| true);
        self.trim(|ring| ring.weight, Self::MAX_BYTES, |capture| capture.weight() > Self::SMALL_BYTES);
    }

    fn trim(&mut self, size: fn(&Ring) -> usize, limit: usize, may_go: fn(&Capture) -> bool) {
        while self.kinds.iter().map(size).sum::<usize>() > limit {
            let oldest = |ring: &Ring| ring.captures.iter().position(|(_, capture)| may_go(capture));
            let candidates = self.kinds.iter_mut().filter_map(|ring| Some((oldest(ring)?, ring)));
            let Some((index, largest)) = candidates.max_by_key(|(_, ring)| size(ring)) else { return };
            largest.weight -= largest.captures.remove(index).map_or(0, |(_, capture)| capture.weight());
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
        assert!(captures.iter().map(|(_, capture)| capture.weight()).sum::<usize>() <= Captures::MAX_BYTES);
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
