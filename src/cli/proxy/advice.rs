//! Recognises a dev server that refuses the public hostname.

use http::StatusCode;

/// Of Vite, Django (two), webpack and Angular, Rails, Flask, and ASP.NET.
const COMPLAINTS: [&str; 7] = [
    "Blocked request. This host",
    "DisallowedHost",
    "Origin checking failed",
    "Invalid Host header",
    "Blocked host",
    "is not trusted",
    "Invalid Hostname",
];
const SEARCHED_BYTES: usize = 16 << 10;

/// Looks through the start of a response.
pub struct Lookout(Vec<u8>);

impl Lookout {
    pub fn new(status: StatusCode) -> Option<Self> {
        matches!(status.as_u16(), 400 | 403 | 421).then(|| Self(Vec::new()))
    }

    pub fn sees_refusal(&mut self, data: &[u8]) -> bool {
        let room = SEARCHED_BYTES - self.0.len();
        self.0.extend(data.iter().take(room));
        room > 0 && COMPLAINTS.iter().any(|complaint| String::from_utf8_lossy(&self.0).contains(complaint))
    }
}
