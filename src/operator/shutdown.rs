//! How the process is asked to end, and how long it may take.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// How long work in hand may take to finish. Every step is safe to cut short.
pub const SHUTDOWN_LIMIT: Duration = Duration::from_secs(8);

/// One signal drains; a second ends the process at once.
pub fn shutdown_on_signal() -> std::io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let shutdown = CancellationToken::new();
    let signalled = shutdown.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if signalled.is_cancelled() {
                std::process::exit(1);
            }
            tracing::info!("shutting down");
            signalled.cancel();
        }
    });
    Ok(shutdown)
}
