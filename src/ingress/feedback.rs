//! What the state of its Tunnel, or of the shared Gateway, means for one Ingress. No I/O.

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::ResourceExt;

use super::{compile::Share, warning::Warning};
use crate::{
    cloudflare::TunnelId,
    gateway::Reception,
    resource::{ConditionType, HostnameStatus, Reason, Tunnel},
    sidecar::Site,
};

/// For one Ingress. The rest are told as these are mended.
const MAX_WARNINGS: usize = 20;
/// How long a first pod may take to connect before that is worth an Event.
const START_SECONDS: i64 = 20;

#[derive(Debug, Default)]
pub struct Feedback {
    /// What its hostnames' records point at, once one of them is served.
    pub address: Option<String>,
    /// Set while the Gateway has neither served nor refused it. Then it keeps the address that it has.
    pub is_unsure: bool,
    pub warnings: BTreeSet<Warning>,
}

/// What is known of all that serves a namespace.
pub struct Outcome<'a> {
    pub tunnel: Option<&'a Tunnel>,
    /// Why the Tunnel or its table could not be written.
    pub trouble: Option<Warning>,
    /// Err, with its name, if there is no such Gateway.
    pub receptions: Result<&'a [Reception], String>,
    /// In seconds since 1970.
    pub now: i64,
}

impl Outcome<'_> {
    pub fn feedback(&self, share: &Share) -> Feedback {
        let own =
            self.trouble.clone().into_iter().chain(self.tunnel.into_iter().flat_map(|it| self.troubles(share, it)));
        let refusals = self.of_gateway(share);
        let is_pending = !share.offered.is_empty() && refusals.is_empty();
        let troubles = own.filter(|_| !share.hostnames.is_empty()).chain(refusals);
        let (mut warnings, of_gateway) = (BTreeSet::new(), || self.received(share).find_map(|it| it.address.clone()));
        for warning in troubles.chain(share.warnings.iter().cloned()) {
            if warnings.len() < MAX_WARNINGS {
                warnings.insert(warning);
            }
        }
        let address = self.tunnel.and_then(|tunnel| address(share, tunnel)).or_else(of_gateway);
        Feedback { is_unsure: is_pending && address.is_none(), address, warnings }
    }

    /// How many seconds a connector has left to come up before an Event is due.
    pub fn patience(&self) -> Option<u64> {
        let since = self.tunnel?.state().condition(ConditionType::ConnectorReady).filter(|it| it.status != "True")?;
        u64::try_from(since.last_transition_time.0.as_second() + START_SECONDS - self.now).ok().filter(|&left| left > 0)
    }

    fn troubles(&self, share: &Share, tunnel: &Tunnel) -> Vec<Warning> {
        let status = tunnel.state();
        let told = hostnames(share, tunnel).filter_map(|hostname| Some((&hostname.name, hostname.problem()?)));
        let of_hostnames = told.filter(|(_, it)| !it.reason.is_routine() && it.reason != Reason::ConnectorNotReady);
        let of_hostnames =
            of_hostnames.map(|(name, it)| Warning::new(it.reason.as_str(), format!("{name}: {}", it.message)));
        let of_tunnel = status.condition(ConditionType::Ready).filter(|ready| {
            let is_told_elsewhere =
                [Reason::Creating, Reason::Stopping, Reason::ConnectorNotReady].iter().any(|&it| ready.reason == it)
                    || status.hostnames.iter().any(|hostname| hostname.message.as_ref() == Some(&ready.message));
            ready.status != "True" && !is_told_elsewhere
        });
        let is_down =
            |it: &&Condition| it.status != "True" && (status.activated_at.is_some() || self.patience().is_none());
        let of_connector = status.condition(ConditionType::ConnectorReady).filter(is_down);
        let of_rollout = status
            .condition(ConditionType::Degraded)
            .filter(|it| share.is_routed && it.reason == Reason::ConnectorNotReady);
        let warnings =
            ConditionType::WARNINGS.into_iter().filter_map(|kind| status.condition(kind)).filter(|condition| {
                share.hostnames.iter().any(|name| condition.message.split(' ').any(|word| word == name.as_str()))
            });
        let conditions = [of_tunnel, of_connector, of_rollout].into_iter().flatten().chain(warnings).map(|condition| {
            Warning::new(&condition.reason, format!("Tunnel {}: {}", tunnel.name_any(), condition.message))
        });
        conditions.chain(of_hostnames).collect()
    }

    /// Those of its hostnames, whoever's sites they are, since a canary has none of its own.
    fn received<'a>(&'a self, share: &'a Share) -> impl Iterator<Item = &'a Reception> {
        let all = self.receptions.as_ref().map_or(&[][..], |all| all).iter();
        all.filter(|it| it.hostname.as_ref().is_some_and(|name| share.offered.contains(name)))
    }

    fn of_gateway(&self, share: &Share) -> Vec<Warning> {
        if let Some(name) = self.receptions.as_ref().err().filter(|_| !share.offered.is_empty()) {
            let note =
                format!("the admin has chosen Gateway {name} for Ingresses, and this install serves none of that name");
            return vec![Warning::new("GatewayNotFound", note)];
        }
        // While the namespace's own Tunnel lets go of a name, the Gateway waits for it.
        let is_moving = |it: &Reception| {
            it.hostname.iter().any(|name| self.tunnel.is_some_and(|own| own.state().hostname(name).is_some()))
        };
        let own =
            self.received(share).filter(|it| it.route.strip_prefix(Site::PREFIX) == Some(&share.reading.plain.name));
        let problems = own.filter_map(|it| {
            let (reason, message) = it.problem.as_ref()?;
            let is_routine = reason
                .parse::<Reason>()
                .is_ok_and(|why| why.is_routine() || (why == Reason::SlugConflict && is_moving(it)));
            (!is_routine).then(|| Warning::new(reason, format!("at the admin's Gateway: {message}")))
        });
        problems.collect()
    }
}

fn hostnames<'a>(share: &Share, tunnel: &'a Tunnel) -> impl Iterator<Item = &'a HostnameStatus> {
    tunnel.state().hostnames.iter().filter(|hostname| share.hostnames.contains(&hostname.name))
}

fn address(share: &Share, tunnel: &Tunnel) -> Option<String> {
    let status = tunnel.state();
    let is_on_its_way = |hostname: &HostnameStatus| hostname.problem().is_some_and(|it| it.reason.is_routine());
    // Whoever makes the record needs the address first.
    let is_manual =
        |hostname: &HostnameStatus| hostname.held && share.is_routed && share.reading.routed.options.has_manual_dns;
    let is_up = |hostname: &HostnameStatus| (hostname.published || is_manual(hostname)) && !is_on_its_way(hostname);
    let is_served = status.activated_at.is_some() && hostnames(share, tunnel).any(is_up);
    status.tunnel_id.clone().filter(|_| is_served).map(|id| TunnelId::from(id).cname_target())
}
