//! The leader's state for one Tunnel object, and its cache of the resources that were made for that Tunnel alone.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::known::Observed;
use crate::{
    cloudflare::{ConnectorToken, Resolution, Rules, TunnelId},
    controller::{
        time::Moment,
        workload::{PodTemplate, Workload},
    },
    resource::{Hostname, InstallId, Problem, TokenRotation, Tunnel},
};

pub struct TunnelFacts {
    /// The newest revision that the watch or a write has brought.
    pub object: Arc<Tunnel>,
    /// Whether a write to the object went unanswered, so that the object must be read again.
    pub is_stale: bool,
    /// Whether the API server has said that the object is gone, and the watch has yet to.
    pub is_gone: bool,
    /// When the spec last changed, the deletion began or a retry was asked for.
    pub changed_at: Moment,
    /// Why the Tunnel is being rolled back. It is kept to the end, because the rollback removes the cause.
    pub failing: Option<Problem>,
    /// The ownership mark on the Tunnel's DNS records and Access applications.
    pub mark: String,

    pub tunnel: Observed<TunnelId>,
    pub naming: Naming,
    /// The last Cloudflare tunnel that this leader saw to belong to the Tunnel.
    pub proven: Option<TunnelId>,
    pub token: Option<Token>,
    pub token_read_at: Moment,
    pub rotation: Option<TokenRotation>,
    /// How many connectors Cloudflare has listed.
    pub connectors: Observed<usize>,
    pub is_locally_managed: bool,
    /// Whether the tunnel must be remotely managed from the start, though its connector has rules of its own.
    pub are_own_rules_refused: bool,
    pub rules: Observed<KnownRules>,
    /// Rules that were sent and not answered, which may still land.
    pub unanswered: Vec<Unanswered>,
    /// When a change to one of the Tunnel's records last went unanswered. The change may still land.
    pub record_sent_at: Option<Moment>,
    /// The audience of each application that was made for the Tunnel. It identifies an application that was renamed.
    pub audiences: BTreeMap<Hostname, String>,
    /// When a write that may leave Access policies last began or ended. None once the policies are deleted.
    pub policies_since: Option<Moment>,
    /// What the name servers last said of each hostname, and when.
    pub resolutions: BTreeMap<Hostname, (Resolution, Moment)>,
    /// For each hostname that is about to be taken over: its Service with no ready pod, if any, and when that was read.
    pub unready_services: BTreeMap<Hostname, (Option<String>, Moment)>,
    /// When a resync last asked for the rules, the token and the connectors to be read.
    pub inspect_since: Moment,
    /// When Cloudflare last refused the API token for one of the Tunnel's steps.
    pub unauthorized_at: Option<Moment>,

    pub workload: Observed<WorkloadFacts>,
    /// The workload that was last applied, and for which generation. Cleared when any of its objects changes.
    pub applied: Option<(Workload, Option<i64>)>,
}

/// What the name of a Tunnel's Cloudflare tunnel says about its owner.
#[derive(Clone, Debug, PartialEq)]
pub enum Naming {
    /// The name has this install's mark.
    Marked,
    /// The tunnel is missing from the listing of marked tunnels, and has to be read by its id.
    Unlisted,
    Renamed,
    /// The tunnel was made for this same Tunnel, under another install id.
    MarkedBy(InstallId),
}

/// A connector token, with the tunnel that it is for.
#[derive(Clone, Debug)]
pub struct Token {
    pub tunnel: TunnelId,
    pub secret: ConnectorToken,
}

impl Token {
    pub fn read(secret: ConnectorToken) -> Option<Self> {
        secret.tunnel().map(|tunnel| Self { tunnel, secret })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct KnownRules {
    pub hash: String,
    /// None if only the hash in the status is known.
    pub content: Option<Arc<Rules>>,
}

impl KnownRules {
    pub fn new(rules: Arc<Rules>) -> Self {
        Self { hash: rules.hash(), content: Some(rules) }
    }

    pub fn are(&self, rules: &Rules) -> bool {
        self.content.as_ref().map_or_else(|| self.hash == rules.hash(), |content| **content == *rules)
    }
}

/// A write of rules that got no reply.
pub struct Unanswered {
    pub at: Moment,
    /// None for whatever the last leader may have sent.
    pub rules: Option<Arc<Rules>>,
}

impl Unanswered {
    /// How long a write that was sent and not answered is expected to be able to land.
    pub const MAY_LAND_FOR: Duration = Duration::from_secs(30);
    /// The rules are read again from time to time, for this long.
    pub const WATCHED_FOR: Duration = Duration::from_secs(60);
}

/// The objects that a Tunnel owns.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct WorkloadFacts {
    /// Whether any of the objects exists.
    pub exists: bool,
    /// The token in the Secret.
    pub token: Option<ConnectorToken>,
    pub connector: Option<ConnectorFacts>,
}

/// The state of a Tunnel's cloudflared Deployment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ConnectorFacts {
    /// What new pods start with.
    pub template: PodTemplate,
    /// Not counting pods that are stopping.
    pub pods: usize,
    pub ready_pods: usize,
    /// Whether some pod is connected.
    pub is_ready: bool,
    /// Whether every pod is a new one.
    pub is_rolled_out: bool,
    pub is_stopping: bool,
    /// Why new pods cannot start.
    pub trouble: Option<String>,
}

impl TunnelFacts {
    /// The state of a Tunnel that this leader sees for the first time, taken from the Tunnel's status.
    pub fn new(object: Arc<Tunnel>, install: &InstallId, now: Moment) -> Self {
        let status = object.status_or_empty();
        // A change that the status does not describe may have been half made.
        let hash = status.rules_hash.clone().filter(|_| object.is_observed());
        let was_cut_short = status.uses_cloudflare && hash.is_none();
        Self {
            is_stale: false,
            is_gone: false,
            changed_at: now,
            failing: None,
            mark: install.record_comment(&object),
            // `uses_cloudflare` is stored before anything is created, so without it there is no tunnel.
            tunnel: match status.uses_cloudflare {
                true => Observed::hinted(status.tunnel_id.clone().map(TunnelId::from)),
                false => Observed::sure(None, now),
            },
            naming: Naming::Marked,
            proven: None,
            token: None,
            token_read_at: now,
            rotation: status.token_rotation.clone(),
            connectors: Observed::default(),
            is_locally_managed: false,
            are_own_rules_refused: status.own_rules_refused,
            rules: hash
                .map_or_else(Observed::default, |hash| Observed::sure(Some(KnownRules { hash, content: None }), now)),
            unanswered: if was_cut_short { vec![Unanswered { at: now, rules: None }] } else { Vec::new() },
            record_sent_at: status
                .hostnames
                .iter()
                .any(|host| !host.replaced.is_empty() && !host.published)
                .then_some(now),
            audiences: status.access.as_ref().map(|access| access.audiences.clone()).unwrap_or_default(),
            policies_since: status.uses_access.then_some(now),
            resolutions: BTreeMap::new(),
            unready_services: BTreeMap::new(),
            inspect_since: Moment::default(),
            unauthorized_at: None,
            workload: Observed::default(),
            applied: None,
            object,
        }
    }

    /// The rules that the tunnel had when they were last read or written.
    pub fn last_rules(&self) -> Option<&Rules> {
        self.rules.last()?.content.as_deref()
    }

    /// Every set of rules that the connectors may have.
    pub fn possible_rules(&self) -> impl Iterator<Item = &Rules> {
        self.rules.possible().filter_map(|rules| rules.content.as_deref())
    }

    pub fn connector(&self) -> Option<&ConnectorFacts> {
        self.workload.last()?.connector.as_ref()
    }
}
