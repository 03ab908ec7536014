//! The manifests of the objects that a router needs. No I/O.

use std::collections::BTreeSet;

use k8s_openapi::{
    ByteString,
    api::{
        coordination::v1::Lease,
        core::v1::{Secret, Service, ServiceAccount, ServicePort, ServiceSpec},
        rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject},
    },
};
use kube::{Resource, ResourceExt, api::ObjectMeta};

use crate::{
    cluster::CHILD_LABELS,
    resource::{RouterSpec, Tunnel, label, secret_key},
    routing::state::StoredTable,
    table::Table,
};

/// The Tunnel owns these objects, so they last until its pods have stopped.
pub struct Manifests<'a> {
    pub tunnel: &'a Tunnel,
    pub router: &'a RouterSpec,
}

impl Manifests<'_> {
    /// The Secret with the routing table. The router's admin token is carried over from the `old` Secret, if valid.
    pub fn table(&self, stored: &StoredTable, old: Option<&Secret>) -> Secret {
        let new_token = format!("{:032x}", rand::random::<u128>());
        let old_token = old.and_then(|secret| secret_key::read(secret, Table::TOKEN_KEY));
        let token = old_token.filter(|token| token.len() == new_token.len()).unwrap_or(&new_token);
        let revision = stored.revision.to_string();
        let data = [
            (Table::KEY, &*stored.bytes),
            (Table::REVISION_KEY, revision.as_bytes()),
            (Table::TOKEN_KEY, token.as_bytes()),
        ];
        let data = data.into_iter().map(|(key, value)| (key.into(), ByteString(value.into())));
        Secret { metadata: self.metadata(), data: Some(data.collect()), ..Secret::default() }
    }

    pub fn account(&self) -> ServiceAccount {
        ServiceAccount { metadata: self.metadata(), automount_service_account_token: Some(false), ..Default::default() }
    }

    /// Each pod writes on the Lease which revision of the table it serves.
    pub fn lease(&self) -> Lease {
        Lease { metadata: self.metadata(), spec: None }
    }

    pub fn role(&self, reads_endpoints: bool) -> Role {
        let rule = |group: &str, resource: &str, verbs: &[&str]| PolicyRule {
            api_groups: Some(vec![group.into()]),
            resources: Some(vec![resource.into()]),
            resource_names: Some(vec![self.tunnel.router_name()]),
            verbs: verbs.iter().map(|&verb| verb.into()).collect(),
            ..PolicyRule::default()
        };
        let mut rules =
            vec![rule("", "secrets", &["list", "watch"]), rule("coordination.k8s.io", "leases", &["patch"])];
        if reads_endpoints {
            // Kubernetes draws the names of EndpointSlices at random, so no rule can name them.
            rules.push(PolicyRule {
                resource_names: None,
                ..rule("discovery.k8s.io", "endpointslices", &["list", "watch"])
            });
        }
        Role { metadata: self.metadata(), rules: Some(rules) }
    }

    pub fn binding(&self) -> RoleBinding {
        let (name, namespace) = (self.tunnel.router_name(), self.tunnel.namespace());
        RoleBinding {
            metadata: self.metadata(),
            role_ref: RoleRef {
                api_group: "rbac.authorization.k8s.io".into(),
                kind: "Role".into(),
                name: name.clone(),
            },
            subjects: Some(vec![Subject { api_group: None, kind: "ServiceAccount".into(), name, namespace }]),
        }
    }

    /// The Gateway's address inside the cluster.
    pub fn service(&self, ports: &BTreeSet<u16>) -> Service {
        let port = |&port: &u16| ServicePort {
            name: Some(format!("port-{port}")),
            port: port.into(),
            protocol: Some("TCP".into()),
            ..ServicePort::default()
        };
        let spec = ServiceSpec {
            selector: Some([(label::TUNNEL.into(), self.tunnel.name_any())].into()),
            ports: Some(ports.iter().map(port).collect()),
            ..ServiceSpec::default()
        };
        Service { metadata: self.metadata(), spec: Some(spec), status: None }
    }

    fn metadata(&self) -> ObjectMeta {
        let operator_labels = CHILD_LABELS.into_iter().chain([(label::ROUTER, self.tunnel.spec.class_name.as_str())]);
        let operator_labels = operator_labels.map(|(key, value)| (key.into(), value.into()));
        ObjectMeta {
            name: Some(self.tunnel.router_name()),
            labels: Some(self.router.labels.clone().into_iter().chain(operator_labels).collect()),
            annotations: Some(self.router.annotations.clone()),
            owner_references: Some(self.tunnel.controller_owner_ref(&()).into_iter().collect()),
            ..ObjectMeta::default()
        }
    }
}
