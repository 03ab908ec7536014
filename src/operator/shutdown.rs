//! Graceful shutdown on SIGTERM or SIGINT, and its time limit.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// How long work in progress may take to finish. Every step is safe to cut short.
pub const SHUTDOWN_LIMIT: Duration = Duration::from_secs(8);

/// The first signal cancels the token, which starts a graceful shutdown. A second ends the process at once.
pub fn shutdown_on_signal() -> std::io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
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
