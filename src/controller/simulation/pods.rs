//! A small Deployment of cloudflared.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::cloudflare::Cloudflare;
use crate::{
    cloudflare::{ConnectorToken, Rules, TunnelId},
    controller::{
        desired::Files,
        observed::{ConnectorFacts, WorkloadFacts},
    },
};

const START: Duration = Duration::from_secs(2);
const DRAIN: Duration = Duration::from_secs(2);

/// What one Tunnel owns.
#[derive(Default)]
pub struct Objects {
    pub secret: Option<(ConnectorToken, Files)>,
    pub deployment: Option<Deployment>,
}

pub struct Deployment {
    files_hash: String,
    /// When the pod of the latest template starts, if it has not.
    starts_at: Option<Duration>,
    /// When it is gone, if it was deleted.
    pub gone_at: Option<Duration>,
    pub pod: Option<Pod>,
}

/// It has the files that its Secret had when it started, and no later ones.
pub struct Pod {
    pub tunnel: TunnelId,
    files: BTreeSet<String>,
    pub is_connected: bool,
    pub rules: Option<Arc<Rules>>,
}

impl Pod {
    pub fn start((token, files): &(ConnectorToken, Files)) -> Self {
        Self {
            tunnel: token.tunnel().unwrap(),
            files: files.keys().cloned().collect(),
            is_connected: false,
            rules: None,
        }
    }

    /// It refuses rules that name a file that it lacks, and keeps those that it had.
    pub fn follow(&mut self, cloudflare: &Cloudflare) {
        let tunnel = cloudflare.tunnels.get(&self.tunnel);
        self.is_connected = tunnel.is_some();
        if let Some(rules) = tunnel.and_then(|tunnel| tunnel.rules.as_ref()) {
            let mut paths = rules.ingress.iter().filter_map(|rule| rule.origin_request.ca_pool.as_ref());
            if paths.all(|path| self.files.contains(path.rsplit('/').next().unwrap())) {
                self.rules = Some(rules.clone());
            }
        }
    }
}

impl Objects {
    pub fn roll_out(&mut self, files_hash: &str, now: Duration) {
        let new = || Deployment { files_hash: String::new(), starts_at: None, gone_at: None, pod: None };
        let deployment = self.deployment.get_or_insert_with(new);
        if deployment.files_hash != files_hash && deployment.gone_at.is_none() {
            (deployment.files_hash, deployment.starts_at) = (files_hash.into(), Some(now + START));
        }
    }

    pub fn restart(&mut self, now: Duration) {
        self.deployment.iter_mut().filter(|it| it.gone_at.is_none()).for_each(|it| it.starts_at = Some(now + START));
    }

    pub fn stop(&mut self, now: Duration) {
        if let Some(deployment) = self.deployment.as_mut().filter(|it| it.gone_at.is_none()) {
            (deployment.gone_at, deployment.starts_at, deployment.pod) = (Some(now + DRAIN), None, None);
        }
    }

    /// Says whether the Deployment's status changed.
    pub fn advance(&mut self, cloudflare: &Cloudflare, can_start: bool, now: Duration) -> bool {
        let Some(deployment) = &mut self.deployment else { return false };
        if deployment.gone_at.is_some_and(|at| at <= now) {
            self.deployment = None;
            return true;
        }
        let was_connected = deployment.pod.as_ref().map(|pod| pod.is_connected);
        let starting = self.secret.as_ref().filter(|_| can_start && deployment.starts_at.is_some_and(|at| at <= now));
        // The old pod stays until the new one is connected.
        let started = starting.map(Pod::start).filter(|pod| cloudflare.tunnels.contains_key(&pod.tunnel));
        let has_started = started.is_some();
        if has_started {
            (deployment.pod, deployment.starts_at) = (started, None);
        }
        deployment.pod.iter_mut().for_each(|pod| pod.follow(cloudflare));
        has_started || was_connected != deployment.pod.as_ref().map(|pod| pod.is_connected)
    }

    pub fn is_changing(&self) -> bool {
        self.deployment.as_ref().is_some_and(|it| it.starts_at.is_some() || it.gone_at.is_some())
    }

    pub fn facts(&self) -> WorkloadFacts {
        let connector = self.deployment.as_ref().map(|deployment| ConnectorFacts {
            files_hash: deployment.files_hash.clone(),
            is_ready: deployment.pod.as_ref().is_some_and(|pod| pod.is_connected),
            is_rolled_out: deployment.starts_at.is_none() || deployment.pod.is_none(),
            has_router: false,
            is_stopping: deployment.gone_at.is_some(),
            trouble: None,
        });
        let (token, files) = self.secret.clone().unzip();
        let exists = token.is_some() || connector.as_ref().is_some_and(|connector| !connector.is_stopping);
        WorkloadFacts { exists, token, files: files.unwrap_or_default(), connector }
    }
}
