//! Runs a credential helper to its end, without holding up the runtime.

use std::{
    io,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, ChildStderr, Command},
    time::sleep,
};

use crate::cli::terminal;

/// Long enough for a person to log in with a browser.
const TIME_LIMIT: Duration = Duration::from_secs(10 * 60);
const MAX_OUTPUT_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: u64 = 4096;
const STOP_CHECK: Duration = Duration::from_millis(200);

pub enum Placement {
    /// The helper writes to this process's stderr, and may read this process's stdin.
    Foreground { has_input: bool },
    /// A dashboard has the terminal, and shows the helper's stderr as notices.
    Background,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("is not installed")]
    NotFound,
    #[error("cannot be run: {0}")]
    Io(#[from] io::Error),
    #[error("failed with {0}")]
    Exited(ExitStatus),
    #[error("needs a terminal on standard input")]
    NeedsTerminal,
    #[error("wrote more than {} MiB", MAX_OUTPUT_BYTES >> 20)]
    TooLong,
    #[error("did not finish in {} minutes", TIME_LIMIT.as_secs() / 60)]
    TooSlow,
}

/// Returns what the helper wrote to stdout.
pub async fn run(mut command: Command, placement: Placement) -> Result<Vec<u8>, Failure> {
    command.stdout(Stdio::piped()).kill_on_drop(true);
    match placement {
        Placement::Foreground { has_input: true } => command.stdin(Stdio::inherit()),
        Placement::Foreground { has_input: false } => command.stdin(Stdio::null()),
        // A background job is stopped if it reads /dev/tty, as a password prompt does.
        Placement::Background => command.stdin(Stdio::null()).stderr(Stdio::piped()).process_group(0),
    };
    let mut child = match command.spawn() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(Failure::NotFound),
        child => child?,
    };
    let job = child
        .id()
        .and_then(|id| Pid::from_raw(id.try_into().ok()?))
        .filter(|_| matches!(placement, Placement::Background));
    if let Some(stderr) = child.stderr.take() {
        // Not waited for: a browser that the helper opened may hold the pipe for hours.
        tokio::spawn(relay(stderr));
    }

    let failure = tokio::select! {
        output = output(&mut child) => return output,
        Some(()) = async { until_stopped(job?).await; Some(()) } => Failure::NeedsTerminal,
        () = sleep(TIME_LIMIT) => Failure::TooSlow,
    };
    if let Some(job) = job {
        let _ = kill_process_group(job, Signal::KILL);
    }
    let _ = child.kill().await;
    Err(failure)
}

async fn output(child: &mut Child) -> Result<Vec<u8>, Failure> {
    let mut output = Vec::new();
    if let Some(stdout) = child.stdout.take() {
        stdout.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut output).await?;
    }
    if output.len() as u64 > MAX_OUTPUT_BYTES {
        return Err(Failure::TooLong);
    }
    let status = child.wait().await?;
    if status.success() { Ok(output) } else { Err(Failure::Exited(status)) }
}

async fn until_stopped(job: Pid) {
    let is_stopped = || waitid(WaitId::Pid(job), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
    while !is_stopped().is_ok_and(|status| status.is_some_and(|status| status.stopped())) {
        sleep(STOP_CHECK).await;
    }
}

async fn relay(stderr: ChildStderr) {
    let (mut stderr, mut line) = (BufReader::new(stderr), Vec::new());
    while (&mut stderr).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await.is_ok_and(|read| read > 0) {
        if !line.trim_ascii().is_empty() {
            terminal::notify(String::from_utf8_lossy(&line).trim());
        }
        line.clear();
    }
}
