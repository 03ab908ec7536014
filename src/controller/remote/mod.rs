//! One Tunnel's resources in Cloudflare: what is believed of them, and the calls that change them.
//!
//! A belief saves reads, and is never enough to change or delete a record: that takes a fresh read
//! of its mark. Any failure that may have taken effect turns the belief into a doubt.

mod guards;
mod publish;
mod records;
mod withdraw;

use std::collections::{BTreeMap, BTreeSet};

use super::{Operator, plan::Plan};
use crate::{
    cloudflare::{self, Caller, ConnectorToken, Priority, Recovery, Session, TunnelId},
    resource::{AccessStatus, Hostname, Problem, Reason, Tunnel},
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Trust {
    /// Copied from the status, and waiting for the first survey to confirm it.
    Unchecked,
    Doubted,
    #[default]
    Trusted,
}

#[derive(Default)]
pub struct Belief {
    pub trust: Trust,
    pub tunnel: Option<TunnelId>,
    pub token: Option<ConnectorToken>,
    /// The hash of the rules that the tunnel has.
    pub rules: Option<String>,
    /// Whether those were the planned rules when they were last compared.
    pub rules_match: bool,
    pub published: BTreeSet<Hostname>,
    /// The hostnames that are guarded.
    pub access: Option<AccessStatus>,
    /// Whether the Tunnel may have Access applications.
    pub uses_access: bool,
    /// Held hostnames that cannot be published.
    pub obstacles: BTreeMap<Hostname, Obstacle>,
}

#[derive(Clone, Debug)]
pub struct Obstacle {
    pub problem: Problem,
    /// The comment of the record in the way, which may be another Tunnel's mark.
    pub comment: Option<String>,
}

impl From<Problem> for Obstacle {
    fn from(problem: Problem) -> Self {
        Self { problem, comment: None }
    }
}

impl Belief {
    pub fn from_status(tunnel: &Tunnel) -> Self {
        let status = tunnel.state();
        let conflicts = status.hostnames.iter().filter_map(|hostname| {
            let message = hostname
                .message
                .clone()
                .filter(|_| hostname.reason.as_ref().is_some_and(|word| *word == Reason::DnsConflict))?;
            Some((hostname.name.clone(), Problem::new(Reason::DnsConflict, message).into()))
        });
        Self {
            // It is set before anything is made, so without it there is nothing.
            trust: if status.uses_cloudflare { Trust::Unchecked } else { Trust::Trusted },
            tunnel: status.tunnel_id.clone().map(TunnelId::from),
            rules: status.rules_hash.clone(),
            published: status.published_hostnames().cloned().collect(),
            access: status.access.clone(),
            uses_access: status.uses_access,
            obstacles: conflicts.collect(),
            ..Self::default()
        }
    }

    /// Brings `rules_match` up to date, with no call.
    pub fn compare_rules(&mut self, plan: &Plan) {
        let access = self.access.as_ref();
        self.rules_match = self.rules == Some(plan.rules(access).hash())
            && self.published.iter().all(|name| plan.may_route(name, access));
    }

    fn doubt_after(&mut self, error: &cloudflare::Error) {
        if !matches!(error.recovery(), Recovery::Wait(_)) {
            self.trust = Trust::Doubted;
        }
    }
}

/// Cloudflare, as one Tunnel sees it.
pub struct Remote<'a> {
    api: Session<'a>,
    operator: &'a Operator,
    tunnel: &'a Tunnel,
    /// The mark on its Cloudflare tunnel.
    name: String,
    /// The mark on its records and Access applications.
    comment: String,
}

impl<'a> Remote<'a> {
    pub fn new(operator: &'a Operator, tunnel: &'a Tunnel, priority: Priority) -> Self {
        let caller = Caller { priority, lane: tunnel.namespace_name().into(), rank: tunnel.created_at().timestamp() };
        Self {
            api: operator.cloudflare.session(caller),
            name: operator.install.tunnel_name(&tunnel.id()),
            comment: operator.install.record_comment(tunnel),
            operator,
            tunnel,
        }
    }

    /// An id in a status is only a hint: the name is the proof.
    async fn confirm_tunnel(&self, belief: &mut Belief) -> cloudflare::Result<()> {
        if belief.trust != Trust::Trusted {
            let found = self.api.find_tunnel(&self.name).await?.map(|tunnel| tunnel.id);
            if found != belief.tunnel {
                (belief.tunnel, belief.rules, belief.rules_match) = (found, None, false);
            }
        }
        Ok(())
    }
}

/// An error in the words of a condition.
pub fn problem(error: &cloudflare::Error) -> Problem {
    match error.recovery() {
        Recovery::Wait(_) => Problem::new(Reason::CloudflareRateLimited, error.to_string()),
        Recovery::FixToken => Problem::new(
            Reason::CloudflareUnauthorized,
            format!("{error}; the admin must replace the operator's API token or give it the permission"),
        ),
        Recovery::Retry | Recovery::GiveUp => Problem::new(Reason::CloudflareError, error.to_string()),
    }
}
