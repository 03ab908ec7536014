//! The command in `up 3000 -- npm test`. It starts once the URL serves, and the tunnel and the command end together.

use std::{ffi::OsString, io, os::unix::process::ExitStatusExt, process::ExitStatus, time::Duration};

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::{Child, Command},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::cli::{
    forwarding::Forward,
    session::{ConnectionState, Session},
};

const URL_VARIABLE: &str = "TUNNEL_URL";
/// Ctrl-C at a terminal reaches the command too, which may then end by itself.
const OWN_EXIT_TIMEOUT: Duration = Duration::from_secs(1);
const TERM_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum CommandFailed {
    #[error("cannot run {program:?}: {cause}")]
    NotStarted { program: OsString, cause: io::Error },
    #[error("the command failed with {0}")]
    Exited(ExitStatus),
    #[error("the tunnel ended before the command had finished")]
    CutShort,
}

impl CommandFailed {
    /// As a shell would give it.
    pub fn exit_code(&self) -> u8 {
        let code = match self {
            Self::NotStarted { cause, .. } if cause.kind() == io::ErrorKind::NotFound => Some(127),
            Self::NotStarted { .. } => Some(126),
            Self::Exited(status) => status.code().or(status.signal().map(|signal| 128 + signal)),
            Self::CutShort => None,
        };
        code.and_then(|code| code.try_into().ok()).unwrap_or(1)
    }
}

/// `tunnel_ended` must be cancelled when the session ends for any reason but its `quit`.
pub async fn run(words: &[OsString], session: &Session, tunnel_ended: &CancellationToken) -> Result<(), CommandFailed> {
    let Some((program, arguments)) = words.split_first() else { return Ok(()) };
    let _quit_at_end = session.quit.clone().drop_guard();
    let mut link = session.link.subscribe();
    tokio::select! {
        biased;
        () = session.quit.cancelled() => return Err(CommandFailed::CutShort),
        () = tunnel_ended.cancelled() => return Err(CommandFailed::CutShort),
        _ = link.wait_for(|link| *link == ConnectionState::Online) => {}
    }

    let not_started = |cause| CommandFailed::NotStarted { program: program.clone(), cause };
    let child = Command::new(program).args(arguments).envs(variables(session)).kill_on_drop(true).spawn();
    let mut child = child.map_err(not_started)?;
    let status = tokio::select! {
        biased;
        status = child.wait() => status,
        () = session.quit.cancelled() => stop(&mut child).await,
        () = tunnel_ended.cancelled() => {
            stop(&mut child).await.ok();
            return Err(CommandFailed::CutShort);
        }
    };
    match status.map_err(not_started)? {
        status if status.success() => Ok(()),
        status => Err(CommandFailed::Exited(status)),
    }
}

/// The first URL, and that of each app in a tunnels.yaml by its name.
fn variables(session: &Session) -> Vec<(String, String)> {
    let Some(tunnel) = session.tunnel.borrow().clone() else { return Vec::new() };
    let urls = || session.shown().filter_map(|forward| Some((&*forward.name, forward.url(&tunnel)?)));
    let first = urls().next().map(|(_, url)| (URL_VARIABLE.to_owned(), url));
    let by_name = urls().filter(|(name, _)| *name != Forward::UNNAMED);
    let by_name =
        by_name.map(|(name, url)| (format!("{URL_VARIABLE}_{}", name.to_uppercase().replace(['-', '.'], "_")), url));
    first.into_iter().chain(by_name).collect()
}

async fn stop(child: &mut Child) -> io::Result<ExitStatus> {
    for (limit, signal) in [(OWN_EXIT_TIMEOUT, Signal::TERM), (TERM_TIMEOUT, Signal::KILL)] {
        if let Ok(status) = timeout(limit, child.wait()).await {
            return status;
        }
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            kill_process(pid, signal)?;
        }
    }
    child.wait().await
}
