//! A generic Kubernetes object for the Gateway API's kinds, and the metadata that is kept of one.

use std::{borrow::Cow, collections::BTreeMap, fmt, marker::PhantomData};

use kube::{Resource, api::ObjectMeta, core::DynamicResourceScope};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, value::RawValue};

use crate::{
    cluster::trimmed,
    routing::model::{API_GROUP, Key},
};

/// The `spec` of one kind, and where the API server serves that kind.
pub trait Spec: DeserializeOwned + Default + Clone + fmt::Debug + Send + Sync + 'static {
    const GROUP: &str = API_GROUP;
    const KIND: &str;
    const PLURAL: &str;
    const VERSION: &str = "v1";
}

/// An object as it is listed or watched. Its spec is parsed later, so that one unreadable object does not fail a
/// whole listing.
#[derive(Clone, Debug, Deserialize)]
#[serde(bound = "")]
pub struct Object<S> {
    #[serde(deserialize_with = "trimmed")]
    pub metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    #[serde(skip)]
    spec_type: PhantomData<S>,
}

impl<S: Spec> Object<S> {
    /// The same object, whose spec is to be read as another type.
    pub fn cast<T>(self) -> Object<T> {
        Object { metadata: self.metadata, spec: self.spec, status: self.status, spec_type: PhantomData }
    }

    /// Parses the spec. A spec that cannot be parsed counts as empty.
    pub fn read(self) -> (Meta, S) {
        let key = Key::of(&self);
        let spec = serde_json::from_str(self.spec.as_deref().map_or("{}", RawValue::get));
        let spec = spec.inspect_err(|error| tracing::warn!(kind = S::KIND, %key, %error, "cannot read an object"));
        let ObjectMeta { uid, creation_timestamp, generation, resource_version, deletion_timestamp, labels, .. } =
            self.metadata;
        let meta = Meta {
            key,
            uid: uid.unwrap_or_default(),
            created_at: creation_timestamp.map_or(0, |time| time.0.as_second()),
            generation: generation.unwrap_or_default(),
            revision: resource_version.unwrap_or_default(),
            is_deleted: deletion_timestamp.is_some(),
            labels: labels.unwrap_or_default(),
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
        S::GROUP.into()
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

/// The metadata that routing needs of an object, and the object's unparsed status.
#[derive(Debug)]
pub struct Meta {
    pub key: Key,
    pub uid: String,
    /// In seconds since the Unix epoch.
    pub created_at: i64,
    pub generation: i64,
    /// The object's `resourceVersion`.
    pub revision: String,
    pub is_deleted: bool,
    pub labels: BTreeMap<String, String>,
    status: Option<Box<RawValue>>,
}

impl Meta {
    /// When two objects conflict, the one with the lesser value wins: the older, and then the first by name.
    pub fn seniority(&self) -> (i64, &Key) {
        (self.created_at, &self.key)
    }

    /// Whether two versions of an object differ only in their status.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.uid, self.generation, self.is_deleted) == (&other.uid, other.generation, other.is_deleted)
            && self.labels == other.labels
    }

    /// Drops a status in which this controller has no entry.
    pub fn keep_status_of(&mut self, controller: &str) {
        self.status.take_if(|status| !status.get().contains(controller));
    }

    pub fn status(&self) -> Value {
        self.status.as_ref().and_then(|status| serde_json::from_str(status.get()).ok()).unwrap_or_default()
    }
}
