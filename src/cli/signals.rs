//! The signals that ask a long-running command to stop.

use std::io::{self, IsTerminal};

use futures::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct Signals(Vec<Signal>);

impl Signals {
    /// From now on these signals are queued, and no longer end the process.
    pub fn catch() -> io::Result<Self> {
        let mut signals = vec![signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        // Catching SIGHUP away from a terminal would undo `nohup`.
        if io::stdout().is_terminal() || io::stderr().is_terminal() {
            signals.push(signal(SignalKind::hangup())?);
        }
        Ok(Self(signals))
    }

    pub async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
