//! What a process has used, from `/proc`.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use tokio::{process::Child, time::sleep};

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
        Self::all().find(|process| process.read("comm").is_ok_and(|comm| comm.trim_end() == name))
    }

    /// The youngest that has this as its first argument.
    pub fn running(command: &str) -> Option<Self> {
        Self::all()
            .filter(|process| process.read("cmdline").is_ok_and(|it| it.split('\0').nth(1) == Some(command)))
            .last()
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
