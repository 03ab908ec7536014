//! GatewayClass and Gateway.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::ResourceExt;
use serde::Deserialize;
use serde_json::Value;

use super::object::{Meta, Object, Reference, Spec};
use crate::{
    resource::{Connector, Hostname},
    sidecar::{self, Login},
};

pub struct Class {
    pub meta: Meta,
    pub spec: ClassSpec,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ClassSpec {
    pub controller_name: String,
    pub parameters_ref: Option<Value>,
}

pub struct Gateway {
    pub meta: Meta,
    pub spec: GatewaySpec,
    pub login: Option<Login>,
    /// The pod settings in its annotation, or why they cannot be read.
    pub connector: Result<Option<Connector>, String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct GatewaySpec {
    pub gateway_class_name: String,
    pub listeners: Vec<Listener>,
    pub addresses: Vec<Address>,
    pub infrastructure: Infrastructure,
    pub tls: GatewayTls,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Listener {
    pub name: String,
    pub hostname: Option<Hostname>,
    pub port: u16,
    pub protocol: String,
    pub tls: ListenerTls,
    pub allowed_routes: AllowedRoutes,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ListenerTls {
    pub certificate_refs: Vec<Reference>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct AllowedRoutes {
    pub namespaces: AllowedNamespaces,
    pub kinds: Vec<Reference>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct AllowedNamespaces {
    pub from: NamespacesFrom,
    pub selector: Option<LabelSelector>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub enum NamespacesFrom {
    All,
    Selector,
    #[default]
    Same,
    #[serde(other)]
    None,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Address {
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub value: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Infrastructure {
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    pub parameters_ref: Option<Value>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct GatewayTls {
    /// Asks callers for certificates.
    pub frontend: Option<Value>,
}

impl Spec for ClassSpec {
    const KIND: &str = "GatewayClass";
    const PLURAL: &str = "gatewayclasses";
}

impl Spec for GatewaySpec {
    const KIND: &str = "Gateway";
    const PLURAL: &str = "gateways";
}

impl From<Object<ClassSpec>> for Class {
    fn from(object: Object<ClassSpec>) -> Self {
        let (meta, spec) = object.read();
        Self { meta, spec }
    }
}

impl From<Object<GatewaySpec>> for Gateway {
    fn from(object: Object<GatewaySpec>) -> Self {
        let login = Login::asked_by(&object.metadata);
        let connector = sidecar::connector(object.annotations());
        let (meta, spec) = object.read();
        Self { meta, spec, login, connector }
    }
}

impl Gateway {
    /// Whether the two versions ask for the same. A change of annotation does not raise the generation.
    pub fn is_like(&self, other: &Self) -> bool {
        self.meta.is_like(&other.meta) && self.login == other.login && self.connector == other.connector
    }

    pub fn admits_other_namespaces(&self) -> bool {
        let mut allowed = self.spec.listeners.iter().map(|listener| listener.allowed_routes.namespaces.from);
        allowed.any(|from| matches!(from, NamespacesFrom::All | NamespacesFrom::Selector))
    }
}

impl Listener {
    pub fn is_https(&self) -> bool {
        self.protocol == "HTTPS"
    }
}
