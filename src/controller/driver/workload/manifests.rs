//! The objects that a Tunnel owns, with only the fields that the operator means to own. No I/O.

use std::collections::BTreeMap;

use k8s_openapi::{
    ByteString,
    api::{
        apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment},
        core::v1::{PodTemplateSpec, Secret},
        policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
        rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject},
    },
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};
use kube::{Resource, ResourceExt, api::ObjectMeta};

use super::{
    pod,
    replicas::{self, Replicas},
    router,
};
use crate::{
    cluster::CHILD_LABELS,
    controller::{
        Settings,
        workload::{PodTemplate, Workload},
    },
    resource::{Tunnel, annotation, label, secret_key},
};

const RBAC: &str = "rbac.authorization.k8s.io";
/// An annotation on the pods. cloudflared reads its token once, so a new token must replace them.
pub const TOKEN_HASH: &str = "tunnel-operator.dev/token-hash";

pub struct Manifests<'a> {
    pub settings: &'a Settings,
    pub tunnel: &'a Tunnel,
}

impl Manifests<'_> {
    pub fn secret(&self, workload: &Workload, old: Option<&Secret>) -> Secret {
        // Other entries stay: cloudflared refuses all of its rules if one of them names a file that is missing.
        let mut data = old.and_then(|old| old.data.clone()).unwrap_or_default();
        data.remove(secret_key::RUN_TOKEN);
        let mut put = |key: &str, value: &str| data.insert(key.into(), ByteString(value.into()));
        put(secret_key::TOKEN, workload.token.expose());
        if self.tunnel.spec.is_leased() {
            let prefix = format!("{}.", self.tunnel.id());
            let new = format!("{prefix}{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
            let is_valid = |old: &&str| old.starts_with(&prefix) && old.len() == new.len();
            let old = old.and_then(|old| secret_key::read(old, secret_key::RUN_TOKEN));
            put(secret_key::RUN_TOKEN, old.filter(is_valid).unwrap_or(&new));
        }
        Secret { metadata: self.metadata(), data: Some(data), ..Secret::default() }
    }

    /// Lets the Tunnel's owner read its Secret, and no other.
    pub fn role(&self) -> Role {
        let rule = PolicyRule {
            api_groups: Some(vec![String::new()]),
            resources: Some(vec!["secrets".into()]),
            resource_names: Some(vec![self.tunnel.child_name()]),
            verbs: vec!["get".into()],
            ..PolicyRule::default()
        };
        Role { metadata: self.metadata(), rules: Some(vec![rule]) }
    }

    pub fn binding(&self, owner: &str) -> RoleBinding {
        let subject =
            Subject { api_group: Some(RBAC.into()), kind: "User".into(), name: owner.into(), namespace: None };
        RoleBinding {
            metadata: self.metadata(),
            role_ref: RoleRef { api_group: RBAC.into(), kind: "Role".into(), name: self.tunnel.child_name() },
            subjects: Some(vec![subject]),
        }
    }

    pub fn disruption_budget(&self) -> PodDisruptionBudget {
        let spec = PodDisruptionBudgetSpec {
            max_unavailable: Some(IntOrString::Int(1)),
            unhealthy_pod_eviction_policy: Some("AlwaysAllow".into()),
            selector: Some(self.selector()),
            ..PodDisruptionBudgetSpec::default()
        };
        PodDisruptionBudget { metadata: self.metadata(), spec: Some(spec), status: None }
    }

    pub fn deployment(&self, template: &PodTemplate, old: Option<&Deployment>) -> Deployment {
        let defaults = &self.settings.connector_placement;
        let Replicas { asked, count } = Replicas::of(self.settings, self.tunnel, old);
        let mut labels = defaults.labels.clone();
        let mut annotations = defaults.annotations.clone();
        let mut pod = pod::spec(self.settings, self.tunnel, &self.selector(), template.table_revision.is_some());
        if let Some(wanted) = &self.tunnel.spec.router {
            // The admin's labels and annotations override the Gateway's.
            labels = wanted.labels.clone().into_iter().chain(labels).collect();
            annotations = wanted.annotations.clone().into_iter().chain(annotations).collect();
            labels.insert(label::ROUTER.into(), self.settings.class_name.clone());
        }
        if let Some(revision) = template.table_revision {
            router::add_to(&mut pod, self.settings, self.tunnel);
            annotations.entry(router::ISTIO_NATIVE_SIDECAR.into()).or_insert_with(|| "true".into());
            annotations.insert(annotation::TABLE_REVISION.into(), revision.to_string());
        }
        labels.extend(self.labels());
        annotations.insert(TOKEN_HASH.into(), template.token_hash.clone());
        let rolling_update = RollingUpdateDeployment {
            max_surge: Some(IntOrString::Int(1)),
            max_unavailable: Some(IntOrString::Int(0)),
        };
        let spec = DeploymentSpec {
            replicas: Some(count),
            revision_history_limit: Some(2),
            selector: self.selector(),
            strategy: Some(DeploymentStrategy {
                type_: Some("RollingUpdate".into()),
                rolling_update: Some(rolling_update),
            }),
            template: PodTemplateSpec {
                metadata: Some(ObjectMeta {
                    labels: Some(labels),
                    annotations: Some(annotations),
                    ..ObjectMeta::default()
                }),
                spec: Some(pod),
            },
            ..DeploymentSpec::default()
        };
        let metadata = ObjectMeta {
            annotations: Some([(replicas::ANNOTATION.into(), asked.to_string())].into()),
            ..self.metadata()
        };
        Deployment { metadata, spec: Some(spec), status: None }
    }

    fn metadata(&self) -> ObjectMeta {
        ObjectMeta {
            name: Some(self.tunnel.child_name()),
            labels: Some(self.labels()),
            owner_references: Some(self.tunnel.controller_owner_ref(&()).into_iter().collect()),
            ..ObjectMeta::default()
        }
    }

    fn labels(&self) -> BTreeMap<String, String> {
        let labels = [
            ("app.kubernetes.io/name", "cloudflared"),
            (label::CLASS, &self.settings.class_name),
            (label::TUNNEL, &self.tunnel.name_any()),
        ];
        labels.into_iter().chain(CHILD_LABELS).map(|(key, value)| (key.into(), value.into())).collect()
    }

    fn selector(&self) -> LabelSelector {
        let match_labels = Some([(label::TUNNEL.into(), self.tunnel.name_any())].into());
        LabelSelector { match_labels, match_expressions: None }
    }
}
