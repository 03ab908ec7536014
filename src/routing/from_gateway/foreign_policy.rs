//! Envoy Gateway's SecurityPolicy. This operator enforces none, so each policy closes the objects that it targets.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};
use serde::{Deserialize, de::IgnoredAny};

use super::object::{Meta, Object, Spec};
use crate::routing::model::{API_GROUP, Key, Kind, Reference};

#[derive(Debug, PartialEq)]
pub struct ForeignPolicy {
    key: Key,
    targets: Vec<Reference>,
    selectors: Vec<TargetSelector>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SecurityPolicySpec {
    target_ref: Option<Reference>,
    target_refs: Vec<Reference>,
    target_selectors: Vec<TargetSelector>,
    #[serde(flatten)]
    settings: BTreeMap<String, IgnoredAny>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct TargetSelector {
    kind: String,
    #[serde(flatten)]
    labels: LabelSelector,
}

impl Spec for SecurityPolicySpec {
    const GROUP: &str = "gateway.envoyproxy.io";
    const KIND: &str = "SecurityPolicy";
    const PLURAL: &str = "securitypolicies";
    const VERSION: &str = "v1alpha1";
}

impl From<Object<SecurityPolicySpec>> for ForeignPolicy {
    fn from(object: Object<SecurityPolicySpec>) -> Self {
        let (meta, mut spec) = object.read();
        if spec.settings.keys().all(|setting| setting == "cors") {
            spec = SecurityPolicySpec::default();
        }
        spec.target_refs.extend(spec.target_ref);
        Self { key: meta.key, targets: spec.target_refs, selectors: spec.target_selectors }
    }
}

impl ForeignPolicy {
    /// `object` must be in the policy's namespace.
    pub fn targets(&self, kind: Kind, object: &Meta) -> bool {
        let is_named = |target: &Reference| target.is(API_GROUP, kind.as_str()) && target.name == object.key.name;
        let is_selected = |target: &TargetSelector| {
            // A selector that cannot be read may have meant this object.
            let selector = Selector::try_from(target.labels.clone()).ok();
            target.kind == kind.as_str() && selector.is_none_or(|selector| selector.matches(&object.labels))
        };
        self.targets.iter().any(is_named) || self.selectors.iter().any(is_selected)
    }

    /// Why a target is closed, and what to do about it.
    pub fn explanation(&self) -> String {
        format!(
            "it would be open to everyone without the effect of Envoy Gateway's SecurityPolicy {}. For a login, add the \
             annotation tunnel-operator.dev/access, and then remove that policy",
            self.key.name
        )
    }
}
