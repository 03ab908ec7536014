//! The steps that a plan can ask for, and their results.
//!
//! A step is one job for Cloudflare or for the API server. It is nearly always a single call.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    messages::Services,
    observed::{RecordBackups, WorkloadFacts},
    workload::Workload,
};
use crate::{
    cloudflare::{
        self, App, ConnectorToken, Groups, Id, Listing, Organization, Record, Recovery, Resolution, Rules, TunnelId,
        TunnelSummary, Zone,
    },
    resource::{Hostname, Problem, Reason, Tunnel, TunnelStatus, Uid},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    // Reads that serve every Tunnel.
    ListTunnels,
    ReadTunnel(TunnelId),
    /// Reads the old values of records from the rules of a tunnel whose Tunnel is gone.
    ReadRecordBackups(TunnelId),
    FindZone(Hostname),
    ListRecords(Id),
    ListApps,
    ListPolicies,
    ListLoginMethods,
    ListGroups,
    ReadOrganization,
    CheckPermission,
    /// Asks the API server itself which Tunnels exist.
    ListLive,

    // In Cloudflare, for one Tunnel.
    /// Holds whether the connector starts with rules of its own.
    CreateTunnel(bool),
    RenameTunnel(TunnelId),
    DeleteTunnel(TunnelId),
    ReadToken(TunnelId),
    /// Holds the value of the annotation that asks for the rotation.
    RotateToken(TunnelId, String),
    ListConnectors(TunnelId),
    /// Holds the ids of the connectors to disconnect.
    Disconnect(TunnelId, Vec<String>),
    ReadRules(TunnelId),
    PutRules(TunnelId, Arc<Rules>),
    CreateRecord(Id, Box<Record>),
    /// The zone, the old record and the new record.
    UpdateRecord(Id, Box<Record>, Box<Record>),
    DeleteRecord(Id, Box<Record>),
    /// Purges the hostname from the edge's cache.
    Purge(Id, Hostname),
    /// Asks the zone's name servers.
    Resolve(Box<Zone>, Hostname),
    /// An Access application may serve several addresses. Its steps name the address that needs the change.
    CreateApp(Hostname, Box<App>),
    UpdateApp(Hostname, Box<App>, Box<App>),
    DeleteApp(Hostname, Box<App>),
    /// Deletes the Access policies with this mark that no application uses.
    DeletePolicies(String),

    // In the Tunnel's namespace.
    ReadWorkload,
    ApplyWorkload(Workload),
    StopConnector,
    RemoveWorkload,
    /// Whether the Services of a hostname have ready pods.
    CheckPods(Hostname, Services),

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
    ReadRecordBackups(TunnelId),
    FindZone(Hostname),
    ListRecords(Id),
    ListApps,
    ListPolicies,
    ListLoginMethods,
    ListGroups,
    ReadOrganization,
    CheckPermission,
    ListLive,
    Tunnel,
    DeleteTunnel(TunnelId),
    Token,
    Connectors,
    ReadRules,
    PutRules,
    Record(Hostname),
    Purge(Hostname),
    Resolve(Hostname),
    App(Hostname),
    Policies(String),
    ReadWorkload,
    Workload,
    Pods(Hostname),
    Refresh,
    Object,
}

impl Step {
    pub fn key(&self) -> Key {
        match self {
            Self::ListTunnels => Key::ListTunnels,
            Self::ReadTunnel(id) => Key::ReadTunnel(id.clone()),
            Self::ReadRecordBackups(id) => Key::ReadRecordBackups(id.clone()),
            Self::FindZone(domain) => Key::FindZone(domain.clone()),
            Self::ListRecords(zone) => Key::ListRecords(zone.clone()),
            Self::ListApps => Key::ListApps,
            Self::ListPolicies => Key::ListPolicies,
            Self::ListLoginMethods => Key::ListLoginMethods,
            Self::ListGroups => Key::ListGroups,
            Self::ReadOrganization => Key::ReadOrganization,
            Self::CheckPermission => Key::CheckPermission,
            Self::ListLive => Key::ListLive,
            Self::CreateTunnel(_) | Self::RenameTunnel(_) => Key::Tunnel,
            Self::DeleteTunnel(id) => Key::DeleteTunnel(id.clone()),
            Self::ReadToken(_) | Self::RotateToken(..) | Self::Disconnect(..) => Key::Token,
            Self::ListConnectors(_) => Key::Connectors,
            Self::ReadRules(_) => Key::ReadRules,
            Self::PutRules(..) => Key::PutRules,
            Self::CreateRecord(_, record) | Self::UpdateRecord(_, _, record) | Self::DeleteRecord(_, record) => {
                Key::Record(record.name.clone())
            }
            Self::Purge(_, name) => Key::Purge(name.clone()),
            Self::Resolve(_, name) => Key::Resolve(name.clone()),
            Self::CreateApp(address, _) | Self::UpdateApp(address, ..) | Self::DeleteApp(address, _) => {
                Key::App(address.clone())
            }
            Self::DeletePolicies(mark) => Key::Policies(mark.clone()),
            Self::ReadWorkload => Key::ReadWorkload,
            Self::ApplyWorkload(_) | Self::StopConnector | Self::RemoveWorkload => Key::Workload,
            Self::CheckPods(name, _) => Key::Pods(name.clone()),
            Self::Refresh => Key::Refresh,
            Self::AddFinalizer | Self::RemoveFinalizer | Self::WriteStatus(_) | Self::Delete => Key::Object,
        }
    }
}

impl Key {
    /// Whether one call serves every Tunnel that asks for it.
    pub fn is_shared(&self) -> bool {
        matches!(
            self,
            Self::ListTunnels
                | Self::ReadTunnel(_)
                | Self::ReadRecordBackups(_)
                | Self::FindZone(_)
                | Self::ListRecords(_)
                | Self::ListApps
                | Self::ListPolicies
                | Self::ListLoginMethods
                | Self::ListGroups
                | Self::ReadOrganization
                | Self::CheckPermission
                | Self::ListLive
        )
    }
}

/// What a step found out.
#[derive(Debug)]
pub enum StepOutput {
    Done,
    Tunnels(Listing<TunnelSummary>),
    Tunnel(Option<TunnelSummary>),
    Zone(Option<Zone>),
    Records(Listing<Record>),
    Resolution(Resolution),
    Apps(Listing<App>),
    App(App),
    /// The marks on Access policies.
    Policies(BTreeSet<String>),
    AdmitsGuests(bool),
    Groups(Groups),
    Organization(Organization),
    RecordBackups(RecordBackups),
    Live(Live),
    Token(ConnectorToken),
    /// The connectors' ids.
    Connectors(Vec<String>),
    /// The name of a Service that has no ready pod.
    UnreadyService(Option<String>),
    Rules(Option<Rules>),
    Workload(WorkloadFacts),
    /// The Tunnel as it is stored now. None if it is gone.
    Object(Option<Arc<Tunnel>>),
}

impl StepOutput {
    /// The failure that cut a listing short, if any. The step counts as failed, but the listed items are still used.
    pub fn gap(&self) -> Option<Failure> {
        match self {
            Self::Tunnels(Listing { gap, .. })
            | Self::Records(Listing { gap, .. })
            | Self::Apps(Listing { gap, .. }) => gap.clone().map(Failure::Cloudflare),
            _ => None,
        }
    }
}

/// The Tunnels of every class that exist, as read from the API server and not from the cache.
#[derive(Debug, Default)]
pub struct Live {
    pub uids: BTreeSet<Uid>,
    /// The marks that this install would put on those Tunnels' records.
    pub marks: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub enum Failure {
    Cloudflare(cloudflare::Error),
    /// The API server did not answer, which says nothing about the Tunnel.
    Kubernetes(String),
    /// The API server refused an object, or a foreign object has its name.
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
    pub fn is_permanent(&self) -> bool {
        self.cloudflare().is_some_and(cloudflare::Error::is_permanent)
    }

    /// Whether the call only waited too long for the operator's own request budget.
    pub fn is_over_budget(&self) -> bool {
        matches!(self.recovery(), Recovery::Wait(pause) if pause.is_zero())
    }

    /// The reason and message for a condition.
    pub fn problem(&self) -> Problem {
        let error = match self {
            Self::Cloudflare(error) => error,
            Self::Kubernetes(cause) => return Problem::new(Reason::KubernetesError, cause),
            Self::Refused(problem) => return problem.clone(),
        };
        match error.recovery() {
            Recovery::Wait(_) => Problem::new(Reason::CloudflareRateLimited, error.to_string()),
            Recovery::FixToken if error.lacks_organization() => Problem::new(
                Reason::CloudflareUnauthorized,
                format!("{error}; the admin must set up Zero Trust in Cloudflare's dashboard"),
            ),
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
