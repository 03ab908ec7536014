//! The parts that must run for as long as the sandbox does.

use std::process::Stdio;

use anyhow::{Context, Error, Result, anyhow, bail};
use axum::{Router, serve::ListenerExt};
use tokio::{net::TcpListener, process::Command, sync::mpsc};

use crate::layout::{self, Layout, SYSTEM};

pub struct Parts {
    layout: Layout,
    failures: mpsc::Sender<Error>,
}

impl Parts {
    /// The receiver hears of the first part that stops.
    pub fn new(layout: Layout) -> (Self, mpsc::Receiver<Error>) {
        let (failures, receiver) = mpsc::channel(1);
        (Self { layout, failures }, receiver)
    }

    pub fn spawn(&self, name: &'static str, part: impl Future<Output = Result<()>> + Send + 'static) {
        let failures = self.failures.clone();
        tokio::spawn(async move {
            let cause = part.await.err().unwrap_or_else(|| anyhow!("it ended"));
            failures.try_send(cause.context(format!("{name} stopped"))).ok();
        });
    }

    pub fn serve(&self, name: &'static str, listener: TcpListener, app: Router) {
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        self.spawn(name, async { Ok(axum::serve(listener, app).await?) });
    }

    /// Runs a program, with its output in a log.
    pub fn start(&self, name: &'static str, mut command: Command) -> Result<()> {
        let log = self.layout.append_to_log(SYSTEM, name)?;
        // Its own process group keeps Ctrl-C from it, so that a command can still clean up.
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let log = self.layout.log(SYSTEM, name);
        self.spawn(name, async move { bail!("{}\n{}", child.wait().await?, layout::tail(&log)) });
        Ok(())
    }
}
