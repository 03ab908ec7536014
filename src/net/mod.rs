//! What the servers and HTTP clients here have in common.

pub mod guesses;
#[cfg(feature = "operator")]
mod listen;
pub mod path;
#[cfg(test)]
mod readings;
#[cfg(feature = "operator")]
mod server;
pub mod visitor;

use std::{error::Error, sync::Arc, time::Duration};

#[cfg(feature = "operator")]
pub use self::{listen::listen, server::serve};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// A listener with a limit on open connections. Further connections wait to be accepted.
pub struct BoundedListener {
    listener: TcpListener,
    slots: Arc<Semaphore>,
}

/// A connection counts as open until its slot is dropped.
pub type Slot = OwnedSemaphorePermit;

impl BoundedListener {
    pub fn new(listener: TcpListener, max_connections: usize) -> Self {
        Self { listener, slots: Arc::new(Semaphore::new(max_connections)) }
    }

    pub async fn accept(&self) -> (TcpStream, Slot) {
        loop {
            // The semaphore is never closed.
            if let Ok(slot) = self.slots.clone().acquire_owned().await {
                return (accept(&self.listener).await, slot);
            }
        }
    }
}

async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                stream.set_nodelay(true).ok();
                return stream;
            }
            // Out of file descriptors, most likely, until other connections close.
            Err(_) => sleep(ACCEPT_RETRY).await,
        }
    }
}

/// Reads a response's body. None if the body is longer than `limit` bytes.
pub async fn body_within(limit: usize, response: &mut reqwest::Response) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

/// The message of the innermost error, such as "connection refused".
pub fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_connection_past_the_limit_waits_for_a_slot() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let _callers = [TcpStream::connect(address).await.unwrap(), TcpStream::connect(address).await.unwrap()];
        let listener = BoundedListener::new(listener, 1);
        let first = listener.accept().await;
        assert!(listener.accept().now_or_never().is_none());
        drop(first);
        assert!(listener.accept().now_or_never().is_some());
    }

    #[tokio::test]
    async fn a_body_may_be_as_long_as_its_limit_and_no_longer() {
        let read = async |limit| body_within(limit, &mut http::Response::new("four").into()).await.unwrap();
        assert_eq!([read(4).await, read(3).await], [Some(b"four".to_vec()), None]);
    }
}
