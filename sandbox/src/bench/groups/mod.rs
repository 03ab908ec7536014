//! The benchmarks, grouped by the sandbox that they share.

mod bystanders;
mod calls;
mod fleet;
mod leases;
mod proxy;
mod telemetry;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use super::{Rig, Row};
use crate::host;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Group {
    /// Calls to Cloudflare, and the time to a usable tunnel
    Calls,
    /// How soon a lapsed lease loses its hostname
    Leases,
    /// A thousand tunnels: CPU time, memory, heartbeats, listing and a restart
    Fleet,
    /// Memory in a cluster full of other things
    Bystanders,
    /// The plugin's proxy against nginx
    Proxy,
    /// Queries as the database grows
    Telemetry,
}

impl Group {
    /// Fails before anything is built, and not ten minutes into the run.
    pub(super) fn check_tools(self) -> Result<()> {
        const REMEDY: &str = "on Debian or Ubuntu, `sudo apt-get install nginx wrk`";
        let tools: &[&str] = if self == Self::Proxy { &["nginx", "wrk"] } else { &[] };
        tools.iter().try_for_each(|tool| host::require(tool, REMEDY))
    }

    pub(super) async fn measure(self, rig: &Rig) -> Result<Vec<Row>> {
        match self {
            Self::Calls => calls::measure(rig).await,
            Self::Leases => leases::measure(rig).await,
            Self::Fleet => fleet::measure(rig).await,
            Self::Bystanders => bystanders::measure(rig).await,
            Self::Proxy => proxy::measure(rig).await,
            Self::Telemetry => telemetry::measure(rig).await,
        }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
