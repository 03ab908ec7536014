//! Programs that a test watches and signals.

use std::{
    fs,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, BufReader},
    process::{Child, Command},
    sync::watch,
    time::timeout,
};

const DEADLINE: Duration = Duration::from_secs(60);

pub struct Running {
    child: Child,
    stdout: watch::Receiver<String>,
    stderr: watch::Receiver<String>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().unwrap();
        Self { stdout: collect(child.stdout.take().unwrap()), stderr: collect(child.stderr.take().unwrap()), child }
    }

    pub fn stdout(&self) -> String {
        self.stdout.borrow().clone()
    }

    pub fn stderr(&self) -> String {
        self.stderr.borrow().clone()
    }

    /// Waits for `text` on stdout.
    pub async fn prints(&self, text: &str) {
        wait_for(&self.stdout, text, 1).await;
    }

    /// Waits for `text` on stderr.
    pub async fn says(&self, text: &str) {
        wait_for(&self.stderr, text, 1).await;
    }

    pub async fn says_twice(&self, text: &str) {
        wait_for(&self.stderr, text, 2).await;
    }

    /// Waits for the first JSON line of this kind.
    pub async fn event(&self, kind: &str) -> Value {
        self.prints(&format!(r#""event":"{kind}""#)).await;
        let parse = |line| serde_json::from_str::<Value>(line).unwrap();
        self.stdout().lines().map(parse).find(|line| line["event"] == kind).unwrap()
    }

    pub fn process(&self) -> Process {
        Process(self.child.id().unwrap())
    }

    pub async fn interrupt(&mut self) {
        self.process().signal(Signal::INT);
        self.succeeds().await;
    }

    pub async fn succeeds(&mut self) {
        assert!(self.exit().await.success(), "{}", self.stderr());
    }

    /// Waits for success, and gives stdout.
    pub async fn output(mut self) -> String {
        self.succeeds().await;
        self.stdout()
    }

    pub async fn fails(&mut self) -> String {
        assert!(!self.exit().await.success(), "{}", self.stdout());
        self.stderr()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let exit = async {
            while self.stdout.changed().await.is_ok() || self.stderr.changed().await.is_ok() {}
            self.child.wait().await.unwrap()
        };
        timeout(DEADLINE, exit).await.expect("it did not exit")
    }
}

/// Gathers a stream's lines, and repeats them for the report of a failed test.
fn collect(stream: impl AsyncRead + Send + Unpin + 'static) -> watch::Receiver<String> {
    let (text, receiver) = watch::channel(String::new());
    tokio::spawn(async move {
        let mut lines = BufReader::new(stream).lines();
        while let Ok(Some(line)) = lines.next_line().await {
            eprintln!("> {line}");
            text.send_modify(|text| *text += &format!("{line}\n"));
        }
    });
    receiver
}

async fn wait_for(stream: &watch::Receiver<String>, text: &str, times: usize) {
    let mut stream = stream.clone();
    let found = timeout(DEADLINE, stream.wait_for(|so_far| so_far.matches(text).count() >= times)).await;
    assert!(matches!(found, Ok(Ok(_))), "it never wrote {text:?}");
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Process(pub u32);

impl Process {
    pub fn signal(self, signal: Signal) {
        kill_process(Pid::from_raw(self.0.try_into().unwrap()).unwrap(), signal).unwrap();
    }

    /// Empty once the process has ended.
    pub fn arguments(self) -> String {
        fs::read_to_string(format!("/proc/{}/cmdline", self.0)).unwrap_or_default().replace('\0', " ")
    }

    pub fn cloudflared(self) -> Self {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.0)).unwrap();
        let mut children = children.split_whitespace().map(|pid| Self(pid.parse().unwrap()));
        children.find(|child| child.arguments().contains("cloudflared")).expect("cloudflared is not running")
    }

    pub fn peak_memory_kib(self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    }
}
