//! What the controller can ask for, and what comes back. A step is one call to Cloudflare, or one
//! job for the API server.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    desired::{Pem, ServiceFacts, Workload},
    observed::WorkloadFacts,
};
use crate::{
    cloudflare::{
        self, App, AppSpec, Cname, ConnectorToken, Id, Listing, Record, Recovery, Rules, TunnelId, TunnelSummary, Zone,
    },
    resource::{CaSecret, Hostname, Problem, Reason, Tunnel, TunnelStatus, Uid},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    // Reads that serve every Tunnel.
    ListTunnels,
    ReadTunnel(TunnelId),
    FindZone(Hostname),
    ListRecords(Id),
    ListApps,
    ReadTeam,
    /// Asks the API server itself which Tunnels exist.
    ListLive,

    // In Cloudflare, for one Tunnel.
    CreateTunnel,
    RenameTunnel(TunnelId),
    DeleteTunnel(TunnelId),
    ReadToken(TunnelId),
    ReadRules(TunnelId),
    PutRules(TunnelId, Arc<Rules>),
    CreateRecord(Id, Cname),
    UpdateRecord(Id, Box<Record>, Cname),
    DeleteRecord(Id, Box<Record>),
    CreateApp(AppSpec),
    UpdateApp(Box<App>, AppSpec),
    DeleteApp(Box<App>),

    // In the Tunnel's namespace.
    ReadService(String),
    ReadAuthority(CaSecret),
    ReadWorkload,
    ApplyWorkload(Workload),
    StopConnector,
    RemoveWorkload,

    // On the Tunnel itself.
    Refresh,
    AddFinalizer,
    RemoveFinalizer,
    WriteStatus(Box<TunnelStatus>),
    Delete,
}

/// Steps with the same key run one at a time, and share a count of failures.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    ListTunnels,
    ReadTunnel(TunnelId),
    FindZone(Hostname),
    ListRecords(Id),
    ListApps,
    ReadTeam,
    ListLive,
    Tunnel,
    DeleteTunnel(TunnelId),
    ReadToken,
    ReadRules,
    PutRules,
    Record(Hostname),
    App(Hostname),
    ReadService(String),
    ReadAuthority(CaSecret),
    ReadWorkload,
    Workload,
    Refresh,
    Object,
}

impl Step {
    pub fn key(&self) -> Key {
        match self {
            Self::ListTunnels => Key::ListTunnels,
            Self::ReadTunnel(id) => Key::ReadTunnel(id.clone()),
            Self::FindZone(domain) => Key::FindZone(domain.clone()),
            Self::ListRecords(zone) => Key::ListRecords(zone.clone()),
            Self::ListApps => Key::ListApps,
            Self::ReadTeam => Key::ReadTeam,
            Self::ListLive => Key::ListLive,
            Self::CreateTunnel | Self::RenameTunnel(_) => Key::Tunnel,
            Self::DeleteTunnel(id) => Key::DeleteTunnel(id.clone()),
            Self::ReadToken(_) => Key::ReadToken,
            Self::ReadRules(_) => Key::ReadRules,
            Self::PutRules(..) => Key::PutRules,
            Self::CreateRecord(_, cname) | Self::UpdateRecord(_, _, cname) => Key::Record(cname.name.clone()),
            Self::DeleteRecord(_, record) => Key::Record(record.name.clone()),
            Self::CreateApp(spec) | Self::UpdateApp(_, spec) => Key::App(spec.domain.clone()),
            Self::DeleteApp(app) => Key::App(Hostname::verbatim(&app.domain)),
            Self::ReadService(name) => Key::ReadService(name.clone()),
            Self::ReadAuthority(secret) => Key::ReadAuthority(secret.clone()),
            Self::ReadWorkload => Key::ReadWorkload,
            Self::ApplyWorkload(_) | Self::StopConnector | Self::RemoveWorkload => Key::Workload,
            Self::Refresh => Key::Refresh,
            Self::AddFinalizer | Self::RemoveFinalizer | Self::WriteStatus(_) | Self::Delete => Key::Object,
        }
    }
}

impl Key {
    /// Whether one call answers everyone who asks.
    pub fn is_shared(&self) -> bool {
        use Key::{FindZone, ListApps, ListLive, ListRecords, ListTunnels, ReadTeam, ReadTunnel};
        matches!(self, ListTunnels | ReadTunnel(_) | FindZone(_) | ListRecords(_) | ListApps | ReadTeam | ListLive)
    }
}

/// What a step found out.
#[derive(Debug)]
pub enum Fact {
    Done,
    Tunnels(Listing<TunnelSummary>),
    Tunnel(Option<TunnelSummary>),
    Zone(Option<Zone>),
    Records(Listing<Record>),
    Apps(Listing<App>),
    App(App),
    Team(String),
    Live(Live),
    Token(ConnectorToken),
    Rules(Option<Rules>),
    Service(Option<ServiceFacts>),
    Authority(Option<Pem>),
    Workload(WorkloadFacts),
    /// The Tunnel as it is stored now. None if it is gone.
    Object(Option<Arc<Tunnel>>),
}

impl Fact {
    /// A listing that is not whole counts as failed, though what it does list is believed.
    pub fn gap(&self) -> Option<Failure> {
        match self {
            Self::Tunnels(Listing { gap, .. })
            | Self::Records(Listing { gap, .. })
            | Self::Apps(Listing { gap, .. }) => gap.clone().map(Failure::Cloudflare),
            _ => None,
        }
    }
}

/// The Tunnels of every class.
#[derive(Debug, Default)]
pub struct Live {
    pub uids: BTreeSet<Uid>,
    /// What this install would mark their records with.
    pub marks: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub enum Failure {
    Cloudflare(cloudflare::Error),
    /// The API server did not answer, which says nothing about the Tunnel.
    Kubernetes(String),
    /// The API server refused an object, or another is in its way.
    Refused(Problem),
}

impl Failure {
    pub fn cloudflare(&self) -> Option<&cloudflare::Error> {
        match self {
            Self::Cloudflare(error) => Some(error),
            _ => None,
        }
    }

    pub fn recovery(&self) -> Recovery {
        self.cloudflare().map_or(Recovery::Retry, cloudflare::Error::recovery)
    }

    pub fn is_rate_limit(&self) -> bool {
        matches!(self.recovery(), Recovery::Wait(_))
    }

    /// Whether the same call would fail again until someone acts.
    pub fn is_lasting(&self) -> bool {
        self.cloudflare().is_some_and(cloudflare::Error::is_lasting)
    }

    /// Whether the call only waited too long for a turn in the operator's own budget.
    pub fn is_over_budget(&self) -> bool {
        matches!(self.recovery(), Recovery::Wait(pause) if pause.is_zero())
    }

    /// In the words of a condition.
    pub fn problem(&self) -> Problem {
        let error = match self {
            Self::Cloudflare(error) => error,
            Self::Kubernetes(cause) => return Problem::new(Reason::KubernetesError, cause),
            Self::Refused(problem) => return problem.clone(),
        };
        match error.recovery() {
            Recovery::Wait(_) => Problem::new(Reason::CloudflareRateLimited, error.to_string()),
            Recovery::FixToken => Problem::new(
                Reason::CloudflareUnauthorized,
                format!("{error}; the admin must replace the operator's API token or give it the permission"),
            ),
            Recovery::Retry | Recovery::GiveUp => Problem::new(Reason::CloudflareError, error.to_string()),
        }
    }
}

impl From<cloudflare::Error> for Failure {
    fn from(error: cloudflare::Error) -> Self {
        Self::Cloudflare(error)
    }
}
