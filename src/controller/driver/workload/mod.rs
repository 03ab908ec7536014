//! Reads, writes and removes the objects that a Tunnel owns: its Secret, the Role and RoleBinding that let its owner
//! read the Secret, and the Deployment and PodDisruptionBudget of its connector.

mod manifests;
mod pod;
mod replicas;
mod resources;
mod router;
#[cfg(test)]
mod tests;

use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::Secret,
    policy::v1::PodDisruptionBudget,
    rbac::v1::{Role, RoleBinding},
};
use kube::Client;

use self::manifests::{Manifests, TOKEN_HASH};
use crate::{
    cloudflare::ConnectorToken,
    cluster::{Applied, ChildError, Children, PackedStore, describe},
    controller::{
        Settings,
        observed::{ConnectorFacts, WorkloadFacts},
        step::Failure,
        workload::{PodTemplate, Workload},
    },
    resource::{Problem, Reason, Tunnel, annotation, secret_key},
};

/// Caches of this install's objects, and of no others.
pub struct Owned {
    pub secrets: PackedStore<Secret>,
    pub roles: PackedStore<Role>,
    pub bindings: PackedStore<RoleBinding>,
    pub deployments: PackedStore<Deployment>,
    pub budgets: PackedStore<PodDisruptionBudget>,
    pub applied: Applied,
}

/// The objects of one Tunnel.
pub struct Objects<'a> {
    children: Children<'a>,
    manifests: Manifests<'a>,
    owned: &'a Owned,
}

impl<'a> Objects<'a> {
    pub fn new(client: &'a Client, settings: &'a Settings, owned: &'a Owned, tunnel: &'a Tunnel) -> Self {
        let children = Children { client, tunnel, name: tunnel.child_name(), applied: &owned.applied };
        Self { children, manifests: Manifests { settings, tunnel }, owned }
    }

    pub async fn read(&self) -> Result<WorkloadFacts, Failure> {
        let Self { children, owned, .. } = self;
        let (secret, deployment) = (children.owned(&owned.secrets).await?, children.owned(&owned.deployments).await?);
        Ok(workload_facts(secret.as_deref(), deployment.as_deref()))
    }

    /// Makes no call if everything is as it should be.
    pub async fn apply(&self, workload: &Workload) -> Result<WorkloadFacts, Failure> {
        let Self { children, manifests, owned } = self;
        let secret = children.ensure(&owned.secrets, |old| manifests.secret(workload, old)).await;
        // The Role names the Secret, and would grant access to the foreign Secret that now has that name.
        if secret.as_ref().is_err_and(is_conflict) {
            children.remove(&owned.roles).await?;
        }
        let secret = secret?;
        // A person who has logged in gets the token from the operator, and has no rights in Kubernetes.
        if let Some(owner) = manifests.tunnel.spec.owner.as_ref().filter(|_| manifests.tunnel.session().is_none()) {
            let role = children.ensure(&owned.roles, |_| manifests.role()).await;
            // Likewise, the binding would grant whatever Role now has that name.
            if role.as_ref().is_err_and(is_conflict) {
                children.remove(&owned.bindings).await?;
            }
            role?;
            children.ensure(&owned.bindings, |_| manifests.binding(owner)).await?;
        }
        let Some(template) = &workload.pods else {
            return Ok(workload_facts(Some(&secret), children.owned(&owned.deployments).await?.as_deref()));
        };
        let deployment = children.ensure(&owned.deployments, |old| manifests.deployment(template, old)).await?;
        if deployment.spec.as_ref().and_then(|spec| spec.replicas) > Some(1) {
            children.ensure(&owned.budgets, |_| manifests.disruption_budget()).await?;
        } else {
            children.remove(&owned.budgets).await?;
        }
        Ok(workload_facts(Some(&secret), Some(&deployment)))
    }

    pub async fn stop_connector(&self) -> Result<WorkloadFacts, Failure> {
        let Self { children, owned, .. } = self;
        let deployment = children.remove(&owned.deployments).await?;
        Ok(workload_facts(children.owned(&owned.secrets).await?.as_deref(), deployment.as_deref()))
    }

    /// The Secret goes last, so that its absence shows that the rest has been removed.
    pub async fn remove(&self) -> Result<WorkloadFacts, Failure> {
        let Self { children, owned, .. } = self;
        let deployment = children.remove(&owned.deployments).await?;
        children.remove(&owned.budgets).await?;
        children.remove(&owned.bindings).await?;
        children.remove(&owned.roles).await?;
        children.remove(&owned.secrets).await?;
        Ok(workload_facts(None, deployment.as_deref()))
    }
}

fn is_conflict(error: &ChildError) -> bool {
    matches!(error, ChildError::Foreign(_))
}

impl From<ChildError> for Failure {
    fn from(error: ChildError) -> Self {
        match error {
            ChildError::Foreign(_) => Self::Refused(Problem::new(Reason::ResourceConflict, error.to_string())),
            ChildError::Api(error) => error.into(),
        }
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if matches!(status.code, 400 | 403 | 422) => {
                Self::Refused(Problem::new(Reason::KubernetesError, status.message))
            }
            error => Self::Kubernetes(describe(&error)),
        }
    }
}

fn workload_facts(secret: Option<&Secret>, deployment: Option<&Deployment>) -> WorkloadFacts {
    let connector = deployment.map(connector_facts);
    WorkloadFacts {
        exists: secret.is_some_and(|secret| secret.metadata.deletion_timestamp.is_none())
            || connector.as_ref().is_some_and(|connector| !connector.is_stopping),
        token: secret.and_then(|secret| secret_key::read(secret, secret_key::TOKEN)).map(ConnectorToken::stored),
        connector,
    }
}

fn connector_facts(deployment: &Deployment) -> ConnectorFacts {
    let status = deployment.status.clone().unwrap_or_default();
    let template = deployment.spec.as_ref().and_then(|spec| spec.template.metadata.as_ref());
    let pod_annotation = |key: &str| template?.annotations.as_ref()?.get(key);
    let trouble = status.conditions.into_iter().flatten().find_map(|condition| {
        let state = (condition.type_.as_str(), condition.status.as_str());
        condition.message.clone().filter(|_| matches!(state, ("ReplicaFailure", "True") | ("Progressing", "False")))
    });
    ConnectorFacts {
        template: PodTemplate {
            token_hash: pod_annotation(TOKEN_HASH).cloned().unwrap_or_default(),
            table_revision: pod_annotation(annotation::TABLE_REVISION).and_then(|text| text.parse().ok()),
        },
        pods: status.replicas.unwrap_or(0).unsigned_abs() as usize,
        ready_pods: status.ready_replicas.unwrap_or(0).unsigned_abs() as usize,
        is_ready: status.ready_replicas > Some(0),
        is_rolled_out: status.observed_generation >= deployment.metadata.generation
            && status.updated_replicas.unwrap_or(0) == status.replicas.unwrap_or(0),
        is_stopping: deployment.metadata.deletion_timestamp.is_some(),
        trouble,
    }
}
