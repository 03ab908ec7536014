//! HTTP forwarding, for the plugin's proxy and for the router.
//!
//! Whatever cloudflared would pass straight to an app must pass through here too. Bodies stream in
//! both directions, and connections are kept on both sides.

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

pub use buffer::{Patience, Unbuffered, with_length, with_length_if_it_fits};
use bytes::Bytes;
pub use downstream::{Unread, serve};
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

/// In one request or response. Cloudflare limits only their size, to half of [`MAX_HEAD_BYTES`].
const MAX_HEADERS: usize = 2000;
const MAX_HEAD_BYTES: usize = 256 << 10;
/// In HTTP/2. A connection's window has room for all its streams', so one that stalls holds up no other.
pub const STREAM_WINDOW: u32 = 64 << 10;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}
