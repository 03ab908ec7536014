//! One run of cloudflared, which cannot outlive this process.

use std::{
    env,
    fs::File,
    io,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use secrecy::{ExposeSecret, SecretString};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, ChildStderr, Command},
    time::timeout,
};

use super::{Cloudflared, PASSWORD_VARIABLE};

const ARGUMENTS: [&str; 4] = ["--no-autoupdate", "--metrics=127.0.0.1:0", "--grace-period=2s", "run"];
/// The grace period, and a second to exit.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_LINE_BYTES: u64 = 4096;

/// The prefixes of the variables that say how to reach Cloudflare. Any other `TUNNEL_` variable
/// was set for some other tunnel, and could change what this one serves or logs.
const NETWORK_SETTINGS: [&str; 8] = [
    "TUNNEL_CACERT",
    "TUNNEL_DNS_RESOLVER_ADDRS",
    "TUNNEL_EDGE",
    "TUNNEL_ICMP",
    "TUNNEL_NO_PRECHECKS",
    "TUNNEL_POST_QUANTUM",
    "TUNNEL_REGION",
    "TUNNEL_TRANSPORT_PROTOCOL",
];

pub struct Process {
    child: Child,
    log: BufReader<ChildStderr>,
    /// The part of a line read so far, kept here so that `line` is safe to cancel.
    line: Vec<u8>,
    /// Leads cloudflared's process group, and kills the group when its stdin closes: when `Process`
    /// is dropped, or when the kernel cleans up after a `kill -9`.
    _guard: Child,
}

impl Process {
    /// cloudflared serves by the ingress rules in `own_rules` until Cloudflare sends others.
    pub fn start(program: &Cloudflared, token: &SecretString, own_rules: Option<File>) -> io::Result<Self> {
        let (config, stdin) = match own_rules {
            Some(file) => ("--config=/dev/stdin", file.into()),
            // This keeps ~/.cloudflared/config.yml out.
            None => ("--config=", Stdio::null()),
        };
        let guard = Command::new("/bin/sh")
            .args(["-c", "read -r _; kill -s KILL 0"])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let group = pid(&guard).ok_or_else(|| io::Error::other("its guard process ended at once"))?;

        let mut child = Command::new(program.path())
            .args(["tunnel", config])
            .args(ARGUMENTS)
            .env_clear()
            .envs(env::vars_os().filter(|(name, _)| is_passed_on(&name.to_string_lossy())))
            // Arguments are public on a shared machine. The environment is not.
            .env("TUNNEL_TOKEN", token.expose_secret())
            .process_group(group.as_raw_pid())
            .stdin(stdin)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let log = child.stderr.take().ok_or_else(|| io::Error::other("it has no stderr"))?;
        Ok(Self { child, log: BufReader::new(log), line: Vec::new(), _guard: guard })
    }

    /// The next line of the log, or None once the log has ended. Safe to cancel.
    pub async fn line(&mut self) -> Option<String> {
        let bytes_left = MAX_LINE_BYTES.saturating_sub(self.line.len() as u64);
        (&mut self.log).take(bytes_left).read_until(b'\n', &mut self.line).await.ok()?;
        let line = std::mem::take(&mut self.line);
        (!line.is_empty()).then(|| String::from_utf8_lossy(&line).trim_end().into())
    }

    /// Lets requests in flight finish, then ends the process.
    pub async fn stop(mut self) -> Option<ExitStatus> {
        if let Some(pid) = pid(&self.child) {
            let _ = kill_process(pid, Signal::TERM);
        }
        let exit = async {
            // A full pipe would keep cloudflared from exiting.
            while self.line().await.is_some() {}
            self.child.wait().await
        };
        timeout(STOP_TIMEOUT, exit).await.ok()?.ok()
    }
}

fn pid(child: &Child) -> Option<Pid> {
    Pid::from_raw(child.id()?.try_into().ok()?)
}

fn is_passed_on(variable: &str) -> bool {
    let is_network_setting = || NETWORK_SETTINGS.iter().any(|prefix| variable.starts_with(prefix));
    // cloudflared logs each variable that has TUNNEL_ anywhere in its name.
    variable != PASSWORD_VARIABLE && (!variable.starts_with("TUNNEL_") || is_network_setting())
}
