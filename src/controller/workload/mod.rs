//! What a Tunnel owns in the cluster: its Secret, its owner's right to read that, and its connector.

mod apply;
mod manifests;

use std::time::Duration;

pub use apply::{Applied, Failure, Kind};
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::Secret,
    policy::v1::PodDisruptionBudget,
    rbac::v1::{Role, RoleBinding},
};
use kube::ResourceExt;
use kube_runtime::reflector::{ObjectRef, Store};

use self::{apply::Children, manifests::Manifests};
use super::{Operator, plan::Plan};
use crate::{
    cloudflare::ConnectorToken,
    resource::{Problem, Reason, Tunnel, secret_key},
};

/// How much longer than its drain period a pod is given to leave.
const EXIT_MARGIN: Duration = Duration::from_secs(15);

/// Caches of this install's objects, and of no others.
#[derive(Clone)]
pub struct Owned {
    pub secrets: Store<Secret>,
    pub roles: Store<Role>,
    pub bindings: Store<RoleBinding>,
    pub deployments: Store<Deployment>,
    pub budgets: Store<PodDisruptionBudget>,
}

impl Owned {
    pub fn stored_token(&self, tunnel: &Tunnel) -> Option<ConnectorToken> {
        let secret = self.secrets.get(&ObjectRef::new(&tunnel.child_name()).within(tunnel.namespace_name()))?;
        secret_key::read(&secret, secret_key::TOKEN).map(ConnectorToken::stored)
    }
}

pub struct Workload<'a> {
    children: Children<'a>,
    manifests: Manifests<'a>,
    owned: &'a Owned,
    tunnel: &'a Tunnel,
}

impl<'a> Workload<'a> {
    pub fn new(operator: &'a Operator, owned: &'a Owned, tunnel: &'a Tunnel, applied: &'a mut Applied) -> Self {
        let children = Children { client: &operator.client, tunnel, applied };
        Self { children, manifests: Manifests { settings: &operator.settings, tunnel }, owned, tunnel }
    }

    /// Succeeds once a connector is serving, or for a local tunnel, once its owner can start one.
    pub async fn ensure(&mut self, plan: &Plan, token: &ConnectorToken) -> Result<(), Failure> {
        let Self { children, manifests, owned, tunnel } = self;
        let secret = |old: Option<&Secret>| {
            manifests.secret(plan, token, old.and_then(|old| secret_key::read(old, secret_key::RUN_TOKEN)))
        };
        if let Err(failure) = children.ensure(&owned.secrets, secret).await {
            // The Role names the Secret, and would open whatever now has that name.
            if failure.is_conflict() {
                children.remove(&owned.roles).await?;
            }
            return Err(failure);
        }
        if let Some(owner) = &tunnel.spec.owner {
            if let Err(failure) = children.ensure(&owned.roles, |_| manifests.role()).await {
                // Likewise, the binding would grant whatever Role now has that name.
                if failure.is_conflict() {
                    children.remove(&owned.bindings).await?;
                }
                return Err(failure);
            }
            children.ensure(&owned.bindings, |_| manifests.binding(owner)).await?;
        }
        if tunnel.spec.local.is_some() {
            return Ok(());
        }

        let deployment = children.ensure(&owned.deployments, |_| manifests.deployment(plan, token)).await?;
        if manifests.replicas() > 1 {
            children.ensure(&owned.budgets, |_| manifests.disruption_budget()).await?;
        } else {
            children.remove(&owned.budgets).await?;
        }
        readiness(&deployment).map_err(Failure::Waiting)
    }

    /// Deletes the Deployment, and says whether its pods have all left.
    pub async fn stop_connector(&mut self) -> kube::Result<bool> {
        Ok(self.tunnel.spec.local.is_some() || self.children.remove(&self.owned.deployments).await?)
    }

    /// For a Tunnel that failed. It stays, so the garbage collector will not do this.
    pub async fn roll_back(&mut self) -> kube::Result<()> {
        let Self { children, owned, .. } = self;
        children.remove(&owned.deployments).await?;
        children.remove(&owned.budgets).await?;
        children.remove(&owned.bindings).await?;
        children.remove(&owned.roles).await?;
        children.remove(&owned.secrets).await.map(drop)
    }

    pub fn drain_limit(&self) -> Duration {
        Duration::from_secs(self.manifests.settings.connector_drain_sec.into()) + EXIT_MARGIN
    }
}

fn readiness(deployment: &Deployment) -> Result<(), Problem> {
    let status = deployment.status.as_ref();
    if deployment.metadata.deletion_timestamp.is_none() && status.and_then(|status| status.ready_replicas) > Some(0) {
        return Ok(());
    }
    let mut conditions = status.and_then(|status| status.conditions.as_ref()).into_iter().flatten();
    let trouble = conditions.find_map(|condition| match (condition.type_.as_str(), condition.status.as_str()) {
        ("ReplicaFailure", "True") | ("Progressing", "False") => condition.message.as_deref(),
        _ => None,
    });
    let message = match trouble {
        Some(trouble) => format!("Deployment {} cannot start cloudflared: {trouble}", deployment.name_any()),
        None => format!("waiting for a pod of Deployment {} to connect to Cloudflare", deployment.name_any()),
    };
    Err(Problem::new(Reason::ConnectorNotReady, message))
}
