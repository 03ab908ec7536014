//! What a process has used, from `/proc`.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use tokio::{
    process::{Child, Command},
    time::sleep,
};

use super::PATIENCE;
use crate::wait;

/// The unit of CPU times in `/proc`, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);
/// A process that uses at most a tick in this long is at rest.
const REST: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    pub fn of(child: &Child) -> Result<Self> {
        child.id().map(Self).context("the process has ended")
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|process| process.is_named(name))
    }

    /// The youngest that has this as its first argument.
    pub fn running(command: &str) -> Option<Self> {
        Self::all()
            .filter(|process| process.read("cmdline").is_ok_and(|it| it.split('\0').nth(1) == Some(command)))
            .last()
    }

    /// The program of that name in the same pod.
    pub fn neighbour(self, name: &str) -> Option<Self> {
        let network = |process: Self| fs::read_link(process.network()).ok();
        Self::all().find(|other| other.is_named(name) && network(*other) == network(self))
    }

    /// Runs a program in its network.
    pub fn command(self, program: &str) -> Command {
        let mut nsenter = Command::new("nsenter");
        nsenter.args([&format!("--net={}", self.network()), program]);
        nsenter
    }

    /// This program, which is on the node's network.
    pub fn own() -> Self {
        Self(std::process::id())
    }

    fn is_named(self, name: &str) -> bool {
        self.read("comm").is_ok_and(|comm| comm.trim_end() == name)
    }

    fn network(self) -> String {
        format!("/proc/{}/ns/net", self.0)
    }

    pub fn listens_on(self, port: u16) -> bool {
        // 0A is LISTEN.
        self.read("net/tcp").is_ok_and(|sockets| sockets.contains(&format!(":{port:04X} 00000000:0000 0A ")))
    }

    /// A sandbox sees only its own.
    fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self)
    }

    /// In user space and in the kernel, over all threads.
    pub fn cpu_time(self) -> Result<Duration> {
        let stat = self.read("stat")?;
        let (_, after_name) = stat.rsplit_once(')').context("unreadable stat")?;
        let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<u32>);
        Ok(TICK * ticks.sum::<Result<u32, _>>()?)
    }

    pub async fn cpu_time_during<T>(self, work: impl Future<Output = Result<T>>) -> Result<(Duration, T)> {
        let before = self.cpu_time()?;
        let outcome = work.await?;
        Ok((self.cpu_time()? - before, outcome))
    }

    pub async fn until_at_rest(self) -> Result<()> {
        let pause = async || {
            sleep(REST).await;
            Ok(())
        };
        let rests = async || self.cpu_time_during(pause()).await.ok().filter(|(used, ())| *used <= TICK).map(drop);
        wait::until(PATIENCE, "a process to come to rest", rests).await
    }

    /// In MiB, its own code and its libraries included.
    pub fn resident(self) -> Result<f64> {
        self.mebibytes("VmRSS:")
    }

    /// In MiB, without the pages of its files.
    pub fn private(self) -> Result<f64> {
        self.mebibytes("RssAnon:")
    }

    /// The most that was resident since the start, or since [`forget_peak`](Self::forget_peak).
    pub fn peak(self) -> Result<f64> {
        self.mebibytes("VmHWM:")
    }

    pub fn forget_peak(self) -> Result<()> {
        Ok(fs::write(format!("/proc/{}/clear_refs", self.0), "5")?)
    }

    fn mebibytes(self, field: &str) -> Result<f64> {
        let status = self.read("status")?;
        let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(kibibytes.with_context(|| format!("no {field} in a status"))?.parse::<f64>()? / 1024.0)
    }

    fn read(self, file: &str) -> Result<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.0)).context("the process has ended")
    }
}
