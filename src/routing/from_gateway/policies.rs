//! The parts of ReferenceGrant and BackendTLSPolicy that routing reads.

use serde::Deserialize;

use super::object::{Meta, Object, Spec};
use crate::routing::model::{API_GROUP, Key, Kind, ObjectId, Reference};

/// The spec of a ReferenceGrant.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Grant {
    from: Vec<Reference>,
    to: Vec<Reference>,
}

impl Grant {
    /// Whether an object may refer to an object of the core API group in the grant's namespace.
    /// The caller asks only the grants in the namespace of `to`.
    pub fn allows(&self, from: &ObjectId, (to_kind, to): (&str, &Key)) -> bool {
        let group = if from.kind == Kind::Ingress { "networking.k8s.io" } else { API_GROUP };
        let is_source = |source: &Reference| {
            source.is(group, from.kind.as_str()) && source.namespace.as_ref() == Some(&from.key.namespace)
        };
        let is_target =
            |target: &Reference| target.is("", to_kind) && (target.name.is_empty() || target.name == to.name);
        self.from.iter().any(is_source) && self.to.iter().any(is_target)
    }
}

/// A BackendTLSPolicy.
pub struct TlsPolicy {
    pub meta: Meta,
    pub spec: PolicySpec,
}

/// The spec of a BackendTLSPolicy.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PolicySpec {
    pub target_refs: Vec<Reference>,
    pub validation: Validation,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Validation {
    pub ca_certificate_refs: Vec<Reference>,
    #[serde(rename = "wellKnownCACertificates")]
    pub well_known: Option<String>,
    pub hostname: String,
    pub subject_alt_names: Vec<SubjectAltName>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct SubjectAltName {
    pub hostname: Option<String>,
    pub uri: Option<String>,
}

impl Spec for Grant {
    const KIND: &str = "ReferenceGrant";
    const PLURAL: &str = "referencegrants";
    // The one version that every release of the Gateway API serves.
    const VERSION: &str = "v1beta1";
}

impl Spec for PolicySpec {
    const KIND: &str = "BackendTLSPolicy";
    const PLURAL: &str = "backendtlspolicies";
}

impl From<Object<Grant>> for Grant {
    fn from(object: Object<Self>) -> Self {
        let (_, grant) = object.read();
        grant
    }
}

impl From<Object<PolicySpec>> for TlsPolicy {
    fn from(object: Object<PolicySpec>) -> Self {
        let (meta, spec) = object.read();
        Self { meta, spec }
    }
}
