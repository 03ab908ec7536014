//! The clients, caches and settings that last from one term of leadership to the next.

use std::{collections::BTreeSet, sync::Arc};

use kube::Client;
use tokio::sync::watch;

use crate::{
    cloudflare::Cloudflare,
    cluster::{Leadership, Tunnels},
    controller::{Metrics, config::Config},
    resource::InstallId,
    store::Store,
    wire::FailingRoutes,
};

pub struct Operator {
    pub config: Arc<Config>,
    /// Set only if the install id was derived from the cluster's uid.
    pub cluster_uid: Option<String>,
    pub client: Client,
    /// For the reaper, whose calls must not wait behind a burst of other work.
    pub lease_client: Client,
    /// For the translators, which may have thousands of statuses to write.
    pub translator_client: Client,
    pub tunnels: Arc<Tunnels>,
    pub cloudflare: Cloudflare,
    pub leadership: Leadership,
    pub metrics: Metrics,
    pub store: Arc<Store>,
    /// The scraper writes this, and the translator reads it.
    pub failing_routes: watch::Sender<FailingRoutes>,
}

impl Operator {
    pub fn refresh_metrics(&self) {
        self.cloudflare.refresh_metrics();
        // Only the leader counts Tunnels, so that a sum over the replicas is right.
        let leading = self.leadership.is_held();
        let tunnels = if leading { self.tunnels.ours() } else { Vec::new() };
        self.metrics.count_tunnels(leading, self.config.settings.metrics_name_owners, &tunnels);
    }

    /// A config for each class that this release served before. Their Tunnels would have no operator,
    /// and would stay public once deleted, so they are served until the admin confirms the change.
    pub fn former_classes(&self) -> Vec<Config> {
        let (config, release) = (&self.config, self.config.release());
        let stranded = self.tunnels.store().state_filter(|tunnel| {
            !config.is_confirmed()
                && !config.serves(tunnel)
                && release.is_some()
                && tunnel.status_or_empty().served_by == release
        });
        let classes: BTreeSet<&str> = stranded.iter().map(|tunnel| tunnel.spec.class_name.as_str()).collect();
        let install =
            |class: &str| self.cluster_uid.as_ref().map_or(config.install.clone(), |uid| InstallId::derive(class, uid));
        classes.into_iter().map(|class| config.for_former_class(class, install(class))).collect()
    }
}
