//! What can happen.

use std::time::Duration;

use super::cast::{Login, Name, Spec};
use crate::Target;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Creates or replaces a Tunnel, or the Ingresses or the Gateway and routes that one is made from.
    Put(Name, Spec),
    Delete(Name),
    /// Deletes a Tunnel whose hostnames another, with the same spec, is waiting for.
    Replace {
        old: Name,
        heir: Name,
    },
    /// Its client dies.
    Abandon(Name),
    RestartPods(Name),
    /// By namespace and name.
    Service(&'static str, &'static str, ServiceState),
    /// How many more certificates the namespace's Secret `ca` has than it needs. None deletes it.
    Authority(&'static str, Option<usize>),
    /// Someone in Cloudflare's dashboard, at a hostname or the tunnel that it leads to.
    Meddle(Meddling, &'static str),
    /// One of the next calls goes wrong, after this many that do not.
    Call(Target, CallFault, u64),
    Outage(Outage),
    /// Ends every outage, and disarms every fault, but for this one.
    Heal(Option<Outage>),
    /// Clears away what people left in Cloudflare.
    Tidy,
    Crash,
    NewLeader,
    /// The operator restarts with a wrong setting, or with the right ones.
    Misconfiguration(Option<Misconfiguration>),
    DefaultLogin(Option<Login>),
    /// The cluster is lost, and its Tunnels come back in this order, with new UIDs and no status.
    Restore(Vec<Name>),
    Wait(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ServiceState {
    Normal,
    Missing,
    /// An ExternalName, which the operator does not allow. For `lent`, the grant is missing.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meddling {
    AddForeignRecord,
    /// One that the admin has handed over.
    AddOldRecord,
    AddForeignApp,
    DeleteRecord,
    UnproxyRecord,
    RepointRecord,
    DeleteTunnel,
    RenameTunnel,
    ReplaceRules,
    DeleteApp,
    OpenApp,
    RenameApp,
}

impl Meddling {
    /// Whether visitors notice nothing of it.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::RenameTunnel | Self::RenameApp | Self::AddOldRecord)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallFault {
    Fails,
    IsThrottled,
    Hangs,
    /// It times out, and takes effect afterwards.
    LandsLate,
    LosesReply,
    CrashesBefore,
    CrashesAfter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outage {
    Cloudflare,
    Access,
    TokenRevoked,
    /// The token no longer sees `example.org`.
    ZoneLost,
    /// Pages shift, so that no listing is whole.
    Listings,
    ApiServer,
    Watches,
    /// New connector pods do not start.
    Pods,
    /// Routers that run cannot reach the API server, so they get no new table.
    Tables,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Misconfiguration {
    /// `example.org` is left out.
    Domains,
    BaseDomain,
    InstallId,
    /// `defaultAccess` is left out.
    DefaultLogin,
    IngressClass,
}
