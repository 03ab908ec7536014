//! What the kinds have in common.

use std::{borrow::Cow, fmt, marker::PhantomData, sync::Arc};

use kube::{Resource, api::ObjectMeta, core::DynamicResourceScope};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, value::RawValue};

use crate::{cluster::trimmed, sidecar::Key};

pub const API_GROUP: &str = "gateway.networking.k8s.io";

pub trait Spec: DeserializeOwned + Default + Clone + fmt::Debug + Send + Sync + 'static {
    const KIND: &str;
    const PLURAL: &str;
    const VERSION: &str = "v1";
}

/// The spec is parsed apart from the rest, so that one unreadable object hides no other.
#[derive(Clone, Debug, Deserialize)]
#[serde(bound = "")]
pub struct Object<S> {
    #[serde(deserialize_with = "trimmed")]
    pub metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    #[serde(skip)]
    of: PhantomData<S>,
}

impl<S: Spec> Object<S> {
    /// A spec that cannot be read asks for nothing.
    pub fn read(self) -> (Meta, S) {
        let key = Key::of(&self);
        let spec = serde_json::from_str(self.spec.as_deref().map_or("{}", RawValue::get));
        let spec = spec.inspect_err(|error| tracing::warn!(kind = S::KIND, %key, %error, "cannot read an object"));
        let ObjectMeta { uid, creation_timestamp, generation, resource_version, deletion_timestamp, .. } =
            self.metadata;
        let meta = Meta {
            key,
            uid: uid.unwrap_or_default(),
            created_at: creation_timestamp.map_or(0, |time| time.0.as_second()),
            generation: generation.unwrap_or_default(),
            revision: resource_version.unwrap_or_default(),
            is_deleted: deletion_timestamp.is_some(),
            status: self.status,
        };
        (meta, spec.unwrap_or_default())
    }
}

impl<S: Spec> Resource for Object<S> {
    type DynamicType = ();
    type Scope = DynamicResourceScope;

    fn kind(_: &()) -> Cow<'_, str> {
        S::KIND.into()
    }

    fn group(_: &()) -> Cow<'_, str> {
        API_GROUP.into()
    }

    fn version(_: &()) -> Cow<'_, str> {
        S::VERSION.into()
    }

    fn plural(_: &()) -> Cow<'_, str> {
        S::PLURAL.into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

#[derive(Debug)]
pub struct Meta {
    pub key: Key,
    pub uid: String,
    created_at: i64,
    pub generation: i64,
    pub revision: String,
    pub is_deleted: bool,
    status: Option<Box<RawValue>>,
}

impl Meta {
    /// For what has no status of this API's.
    pub fn bare(key: Key, created_at: i64) -> Self {
        let (uid, generation, revision, is_deleted, status) = Default::default();
        Self { key, uid, created_at, generation, revision, is_deleted, status }
    }

    /// Of two that want the same, the lesser has it.
    pub fn seniority(&self) -> (i64, &Key) {
        (self.created_at, &self.key)
    }

    /// Whether they differ in nothing but their statuses.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.uid, self.generation, self.is_deleted) == (&other.uid, other.generation, other.is_deleted)
    }

    pub fn status(&self) -> Value {
        self.status.as_ref().and_then(|status| serde_json::from_str(status.get()).ok()).unwrap_or_default()
    }
}

/// To a parent, a backend, a certificate or a policy's target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reference {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<Arc<str>>,
    #[serde(default)]
    pub name: Arc<str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub section_name: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
}

impl Reference {
    /// What it does not say is taken to be as expected.
    pub fn is(&self, group: &str, kind: &str) -> bool {
        self.group.as_deref().is_none_or(|it| it == group) && self.kind.as_deref().is_none_or(|it| it == kind)
    }

    /// `from` is the object that has the reference.
    pub fn key(&self, from: &Key) -> Key {
        Key { namespace: self.namespace.as_ref().unwrap_or(&from.namespace).clone(), name: self.name.clone() }
    }

    pub fn kind_name(&self) -> String {
        let parts = [&self.kind, &self.group].into_iter().flatten().filter(|part| !part.is_empty());
        parts.map(|part| &**part).collect::<Vec<&str>>().join(".")
    }
}
