//! HTTP forwarding, for the plugin's proxy and for the router.
//!
//! Whatever cloudflared would pass straight to an app must pass through here too. Bodies stream in
//! both directions, and connections are kept alive on both sides.

#[cfg(test)]
mod agreement;
mod buffer;
mod connection;
mod downstream;
pub mod headers;
mod lenient;
mod pool;
pub mod query;
mod replica;
mod socket;
mod tap;
mod upgrade;
mod upstream;

pub use buffer::{BufferError, Patience, with_length, with_length_if_it_fits};
use bytes::Bytes;
pub use downstream::{MalformedRequest, serve};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
pub use pool::PoolLimits;
pub use replica::Replica;
pub use tap::{Seen, intercept, tap};
use tokio::io::{AsyncRead, AsyncWrite};
pub use upgrade::Upgrade;
pub use upstream::{Dial, Failure, Upstream};

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

/// The most headers in one request or response. Cloudflare limits only their size, to half of [`MAX_HEAD_BYTES`].
const MAX_HEADERS: usize = 2000;
const MAX_HEAD_BYTES: usize = 256 << 10;
/// The flow-control window of one HTTP/2 stream. A connection's window is the sum of its streams' windows, so a stalled
/// stream blocks no other.
pub const STREAM_WINDOW: u32 = 64 << 10;

/// A body whose bytes are all in memory.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}
