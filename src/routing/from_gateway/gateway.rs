//! GatewayClass and Gateway.

use std::collections::BTreeMap;

use kube::ResourceExt;
use serde::Deserialize;
use serde_json::Value;

use super::{
    foreign_policy::ForeignPolicy,
    listener_set::ListenerSet,
    object::{Meta, Object, Spec},
};
use crate::{
    annotations::{self, Classified},
    controller::Settings,
    resource::{GROUP, RouterSpec, annotation},
    routing::model::{
        self, AccessAnnotation, AllowedNamespaces, AttachedSet, Fault, Kind, Listener, Login, NamespacesFrom, ObjectId,
        Parent, Reference, Scope,
    },
};

const NAME_LABEL: &str = "gateway.networking.k8s.io/gateway-name";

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
    pub class_name: String,
    /// The namespaces whose ListenerSets may attach.
    allowed_listeners: AllowedNamespaces,
    parent: Parent,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct GatewaySpec {
    pub gateway_class_name: String,
    pub listeners: Vec<Listener>,
    pub addresses: Vec<Address>,
    pub infrastructure: Infrastructure,
    pub tls: GatewayTls,
    pub allowed_listeners: Option<AllowedListeners>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct AllowedListeners {
    pub namespaces: Option<AllowedNamespaces>,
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
    pub backend: BackendTls,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackendTls {
    pub client_certificate_ref: Option<Reference>,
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

impl Gateway {
    pub fn read(object: Object<GatewaySpec>, settings: &Settings) -> Self {
        let connector = model::connector(object.annotations());
        let classified = Classified::new(object.annotations(), &settings.ingress_harmless_annotations);
        let restrictions = classified.refused_on_gateway();
        let AccessAnnotation { login, exempt } = match restrictions.is_empty() {
            true => AccessAnnotation::among(object.annotations()),
            false => AccessAnnotation::unreadable(annotations::unenforced(&restrictions)),
        };

        let (meta, spec) = object.read();
        let none = AllowedNamespaces { from: NamespacesFrom::None, selector: None };
        let allowed_listeners = spec.allowed_listeners.clone().and_then(|allowed| allowed.namespaces).unwrap_or(none);
        let parent = Parent {
            id: ObjectId::new(Kind::Gateway, meta.key.clone()),
            uid: meta.uid.clone(),
            generation: meta.generation,
            login,
            exempt,
            asks_for_client_certificates: spec.tls.frontend.is_some(),
            refusal: refusal(&spec),
            connector,
            router: Some(RouterSpec {
                shared: allowed_listeners.may_admit_others() || admits_others(&spec.listeners),
                ..router(&meta, &spec, settings)
            }),
            listener_sets: Vec::new(),
            client_certificate: spec.tls.backend.client_certificate_ref,
            listeners: spec.listeners,
        };
        Self { meta, class_name: spec.gateway_class_name, allowed_listeners, parent }
    }

    /// `policy` is another controller's policy that targets the Gateway.
    pub fn parent(&self, policy: Option<&ForeignPolicy>) -> Parent {
        let closure = policy.map(|policy| Login::Unreadable(policy.explanation().into()));
        Parent { login: closure.or_else(|| self.parent.login.clone()), ..self.parent.clone() }
    }

    /// Adds a ListenerSet to the Gateway's `parent`. `labels` are those of the set's namespace, and `policy` is another
    /// controller's policy that targets the set.
    pub fn attach(
        &self,
        parent: &mut Parent,
        set: &ListenerSet,
        labels: Option<&BTreeMap<String, String>>,
        policy: Option<&ForeignPolicy>,
    ) {
        let is_same_namespace = set.meta.key.namespace == self.meta.key.namespace;
        let refusal = if !self.allowed_listeners.admit(is_same_namespace, || labels) {
            Some(("NotAllowed", "the Gateway's allowedListeners does not take this namespace".into()))
        } else if !set.restrictions.is_empty() {
            let keys: Vec<&str> = set.restrictions.iter().map(String::as_str).collect();
            Some(("Invalid", annotations::unenforced(&keys)))
        } else {
            policy.map(|policy| ("Invalid", policy.explanation()))
        };
        let refusal = refusal.map(|(reason, message)| Fault::new(Scope::Route, reason, message));
        if refusal.is_none() {
            parent.listeners.extend(set.listeners.iter().cloned());
            if let Some(router) = &mut parent.router {
                router.shared |= admits_others(&set.listeners);
            }
        }
        parent.listener_sets.push(AttachedSet { id: set.id(), generation: set.meta.generation, refusal });
    }

    /// Whether two versions of a Gateway ask for the same. A change of annotation does not raise the generation.
    pub fn is_like(&self, other: &Self) -> bool {
        self.meta.is_like(&other.meta) && self.parent == other.parent
    }
}

fn refusal(spec: &GatewaySpec) -> Option<Fault> {
    let is_unsupported = |address: &Address| {
        !address.value.is_empty() || address.kind.as_deref().is_some_and(|it| !matches!(it, "IPAddress" | "Hostname"))
    };
    if spec.infrastructure.parameters_ref.is_some() {
        let message = format!("remove infrastructure.parametersRef: use the annotation {}", annotation::CONNECTOR);
        return Some(Fault::new(Scope::Route, "InvalidParameters", message));
    }
    let message = "remove addresses: Cloudflare chooses them";
    spec.addresses.iter().any(is_unsupported).then(|| Fault::new(Scope::Route, "UnsupportedAddress", message))
}

fn router(meta: &Meta, spec: &GatewaySpec, settings: &Settings) -> RouterSpec {
    let theirs = |all: &BTreeMap<String, String>| -> BTreeMap<String, String> {
        all.clone().into_iter().filter(|(key, _)| !key.starts_with(GROUP)).collect()
    };
    let mut labels = theirs(&spec.infrastructure.labels);
    labels.extend((meta.key.name.len() <= 63).then(|| (NAME_LABEL.into(), meta.key.name.to_string())));
    RouterSpec {
        labels,
        annotations: theirs(&spec.infrastructure.annotations),
        cluster_address: settings.gateway_cluster_addresses.has(&meta.key.namespace, &meta.key.name),
        ..RouterSpec::default()
    }
}

fn admits_others(listeners: &[Listener]) -> bool {
    listeners.iter().any(|listener| listener.allowed_routes.namespaces.may_admit_others())
}
