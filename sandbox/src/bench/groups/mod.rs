//! The benchmarks, grouped by the sandbox that they share.

mod balancing;
mod bystanders;
mod calls;
mod endpoints;
mod first_page;
mod fleet;
mod large_objects;
mod leases;
mod proxy;
mod router;
mod routes;
mod services;
mod telemetry;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use super::{Rig, Row, rig::Gateway};
use crate::{GatewayApi, Setup, host};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Group {
    /// From `kubectl tunnel up` to a page, with Cloudflare as slow as it was recorded
    FirstPage,
    /// A Gateway with 5,000 routes
    Routes,
    /// The router's memory with 10,000 endpoints
    Endpoints,
    /// What visitors get while pods change or fail
    Balancing,
    /// The router against nginx, and what it adds to cloudflared
    Router,
    /// Calls to Cloudflare, and the time to a usable tunnel
    Calls,
    /// How soon a lapsed lease loses its hostname
    Leases,
    /// A thousand tunnels: CPU time, memory, heartbeats, listing and a restart
    Fleet,
    /// Memory with a thousand Tunnels that have Deployments
    Services,
    /// Memory in a cluster full of other things
    Bystanders,
    /// Memory among very large objects
    LargeObjects,
    /// The plugin's proxy against nginx
    Proxy,
    /// Queries as the database grows
    Telemetry,
}

impl Group {
    /// Fails before anything is built, and not ten minutes into the run.
    pub(super) fn check_tools(self) -> Result<()> {
        const REMEDY: &str = "on Debian or Ubuntu, `sudo apt-get install nginx wrk`";
        let tools: &[&str] = match self {
            Self::Proxy | Self::Router => &["nginx", "wrk"],
            Self::FirstPage => &["nginx"],
            _ => &[],
        };
        tools.iter().try_for_each(|tool| host::require(tool, REMEDY))
    }

    pub(super) fn setup(self, mut setup: Setup) -> Setup {
        let more: &[&str] = match self {
            Self::Routes | Self::LargeObjects => &[],
            Self::Router | Self::Endpoints | Self::Balancing => &["allowSelectorlessServices=true"],
            _ => return setup,
        };
        setup.gateway_api = GatewayApi::Installed;
        // With no periodic comparison, any call to Cloudflare is a route's, and rules that are put by hand stay.
        let common = [Gateway::VALUES, "driftIntervalSec=86400"];
        setup.values.splice(..0, common.iter().chain(more).map(ToString::to_string));
        setup
    }

    pub(super) async fn measure(self, rig: &Rig) -> Result<Vec<Row>> {
        match self {
            Self::FirstPage => first_page::measure(rig).await,
            Self::Routes => routes::measure(rig).await,
            Self::Endpoints => endpoints::measure(rig).await,
            Self::Balancing => balancing::measure(rig).await,
            Self::LargeObjects => large_objects::measure(rig).await,
            Self::Router => router::measure(rig).await,
            Self::Services => services::measure(rig).await,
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
