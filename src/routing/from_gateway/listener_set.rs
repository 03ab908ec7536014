//! ListenerSet: listeners that another object adds to a Gateway.

use kube::ResourceExt;
use serde::Deserialize;

use super::object::{Meta, Object, Spec};
use crate::{
    annotations::Classified,
    controller::Settings,
    routing::model::{API_GROUP, Kind, Listener, ObjectId, Reference},
};

pub struct ListenerSet {
    pub meta: Meta,
    /// None if its parent is no Gateway.
    pub gateway: Option<ObjectId>,
    pub listeners: Vec<Listener>,
    /// The annotations that would keep visitors out, none of which has an effect on this kind.
    pub restrictions: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ListenerSetSpec {
    parent_ref: Reference,
    listeners: Vec<Listener>,
}

impl Spec for ListenerSetSpec {
    const KIND: &str = "ListenerSet";
    const PLURAL: &str = "listenersets";
}

impl ListenerSet {
    pub fn read(object: Object<ListenerSetSpec>, settings: &Settings) -> Self {
        let classified = Classified::new(object.annotations(), &settings.ingress_harmless_annotations);
        let restrictions = classified.restrictions().into_iter().map(Into::into).collect();
        let (meta, ListenerSetSpec { parent_ref, listeners }) = object.read();
        let set = Some(ObjectId::new(Kind::ListenerSet, meta.key.clone()));
        Self {
            gateway: parent_ref
                .is(API_GROUP, "Gateway")
                .then(|| ObjectId::new(Kind::Gateway, parent_ref.key(&meta.key))),
            listeners: listeners.into_iter().map(|listener| Listener { set: set.clone(), ..listener }).collect(),
            restrictions,
            meta,
        }
    }

    pub fn id(&self) -> ObjectId {
        ObjectId::new(Kind::ListenerSet, self.meta.key.clone())
    }

    /// Whether two versions ask for the same. A change of annotation does not raise the generation.
    pub fn is_like(&self, other: &Self) -> bool {
        self.meta.is_like(&other.meta) && self.restrictions == other.restrictions
    }
}
