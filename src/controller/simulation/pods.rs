//! A small Deployment of cloudflared and its router.

use std::{rc::Rc, sync::Arc, time::Duration};

use super::{cloudflare::Cloudflare, tokens};
use crate::{
    cloudflare::{ConnectorToken, Rules, TunnelId},
    controller::{
        observed::{ConnectorFacts, WorkloadFacts},
        workload::PodTemplate,
    },
    router::lookup::Lookup,
    routing::StoredTable,
    table::Codec,
};

const START: Duration = Duration::from_secs(2);
const DRAIN: Duration = Duration::from_secs(2);

/// What one Tunnel owns.
#[derive(Default)]
pub struct Objects {
    pub token: Option<ConnectorToken>,
    pub table: Option<StoredTable>,
    pub deployment: Option<Deployment>,
    /// Whether the next write replaces the pods, as after an upgrade of the operator.
    pub is_outdated: bool,
}

pub struct Deployment {
    template: PodTemplate,
    /// When the pod of the latest template starts, if it has not.
    starts_at: Option<Duration>,
    /// When it is gone, if it was deleted.
    pub gone_at: Option<Duration>,
    pub pod: Option<Pod>,
}

pub struct Pod {
    pub tunnel: TunnelId,
    /// Which of its tunnel's tokens it has.
    pub token_serial: u64,
    pub started_at: Duration,
    pub template_revision: Option<u64>,
    pub is_connected: bool,
    pub rules: Option<Arc<Rules>>,
    /// The revision of the table that its router serves, and that router.
    pub router: Option<(u64, Rc<Lookup>)>,
    /// What it has written on the Lease.
    pub confirmed: Option<u64>,
}

/// What works for the pods just now.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub can_start: bool,
    pub reaches_api_server: bool,
}

impl Pod {
    pub fn follow(&mut self, cloudflare: &Cloudflare) {
        let tunnel = cloudflare.tunnels.get(&self.tunnel);
        self.is_connected =
            tunnel.is_some_and(|tunnel| tunnel.connections.keeps(&self.connector_id(), self.token_serial));
        self.rules = tunnel.and_then(|tunnel| tunnel.rules.clone()).or(self.rules.take());
    }

    pub fn connector_id(&self) -> String {
        format!("{:?}", self.started_at)
    }

    fn load(&mut self, table: &StoredTable) {
        if self.template_revision.is_some()
            && self.router.as_ref().is_none_or(|(revision, _)| *revision != table.revision)
        {
            self.router = Some((table.revision, Lookup::new(Codec::default().decode(&table.bytes).unwrap()).into()));
        }
    }
}

impl Objects {
    pub fn roll_out(&mut self, template: &PodTemplate, now: Duration) {
        let new = || Deployment { template: PodTemplate::default(), starts_at: None, gone_at: None, pod: None };
        let deployment = self.deployment.get_or_insert_with(new);
        if (std::mem::take(&mut self.is_outdated) || deployment.template != *template) && deployment.gone_at.is_none() {
            (deployment.template, deployment.starts_at) = (template.clone(), Some(now + START));
        }
    }

    pub fn restart(&mut self, now: Duration) {
        if let Some(deployment) = &mut self.deployment
            && deployment.gone_at.is_none()
        {
            deployment.starts_at = Some(now + START);
        }
    }

    pub fn stop(&mut self, now: Duration) {
        if let Some(deployment) = self.deployment.as_mut().filter(|deployment| deployment.gone_at.is_none()) {
            (deployment.gone_at, deployment.starts_at, deployment.pod) = (Some(now + DRAIN), None, None);
        }
    }

    pub fn pod(&self) -> Option<&Pod> {
        self.deployment.as_ref()?.pod.as_ref()
    }

    /// Says whether the Deployment's status changed.
    pub fn advance(&mut self, cloudflare: &Cloudflare, conditions: Conditions, now: Duration) -> bool {
        let Some(deployment) = &mut self.deployment else { return false };
        if deployment.gone_at.is_some_and(|at| at <= now) {
            self.deployment = None;
            return true;
        }
        let was_connected = deployment.pod.as_ref().map(|pod| pod.is_connected);
        let template_revision = deployment.template.table_revision;
        let can_mount = self.table.as_ref().map(|table| table.revision) >= template_revision;
        let is_due = conditions.can_start && can_mount && deployment.starts_at.is_some_and(|at| at <= now);
        // The old pod stays until the new one is connected.
        let started =
            self.token.as_ref().filter(|_| is_due).and_then(|token| Some((token.tunnel()?, tokens::serial(token))));
        let started = started.filter(|(id, serial)| {
            cloudflare.tunnels.get(id).is_some_and(|tunnel| tunnel.connections.accepts(*serial))
        });
        let has_started = started.is_some();
        if let Some((tunnel, token_serial)) = started {
            let pod = Pod {
                tunnel,
                token_serial,
                started_at: now,
                template_revision,
                is_connected: false,
                rules: None,
                router: None,
                confirmed: None,
            };
            (deployment.pod, deployment.starts_at) = (Some(pod), None);
        }
        if let Some(pod) = &mut deployment.pod {
            pod.follow(cloudflare);
            // A router that cannot watch its table never gets another here, though a real mount would bring one.
            self.table
                .iter()
                .filter(|_| has_started || conditions.reaches_api_server)
                .for_each(|table| pod.load(table));
            if conditions.reaches_api_server {
                pod.confirmed = pod.router.as_ref().map(|(revision, _)| *revision);
            }
        }
        has_started || was_connected != deployment.pod.as_ref().map(|pod| pod.is_connected)
    }

    pub fn is_changing(&self) -> bool {
        self.deployment
            .as_ref()
            .is_some_and(|deployment| deployment.starts_at.is_some() || deployment.gone_at.is_some())
    }

    pub fn facts(&self) -> WorkloadFacts {
        let connector = self.deployment.as_ref().map(|deployment| ConnectorFacts {
            template: deployment.template.clone(),
            pods: usize::from(deployment.pod.is_some()) + usize::from(deployment.starts_at.is_some()),
            ready_pods: usize::from(deployment.pod.as_ref().is_some_and(|pod| pod.is_connected)),
            is_ready: deployment.pod.as_ref().is_some_and(|pod| pod.is_connected),
            is_rolled_out: deployment.starts_at.is_none() || deployment.pod.is_none(),
            is_stopping: deployment.gone_at.is_some(),
            trouble: None,
        });
        let exists = self.token.is_some() || connector.as_ref().is_some_and(|connector| !connector.is_stopping);
        WorkloadFacts { exists, token: self.token.clone(), connector }
    }
}
