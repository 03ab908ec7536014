//! Objects of any kind, as JSON.

use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind, ListParams},
};
use serde_json::{Value, json};

use super::{ApiError, Cluster, call};

const PAGE: u32 = 500;

#[derive(Clone, Copy)]
pub struct ObjectKind {
    group: &'static str,
    version: &'static str,
    pub name: &'static str,
    is_namespaced: bool,
}

pub enum Listing {
    /// Empty if the cluster does not have the kind.
    Objects(Vec<Value>),
    Forbidden(ApiError),
}

impl ObjectKind {
    pub const INGRESS: Self = Self::new("networking.k8s.io", "v1", "Ingress");

    pub const fn new(group: &'static str, version: &'static str, name: &'static str) -> Self {
        Self { group, version, name, is_namespaced: true }
    }

    pub const fn core(name: &'static str) -> Self {
        Self::new("", "v1", name)
    }

    pub const fn gateway_api(name: &'static str) -> Self {
        Self::new("gateway.networking.k8s.io", "v1", name)
    }

    pub const fn cluster_wide(self) -> Self {
        Self { is_namespaced: false, ..self }
    }

    fn resource(self) -> ApiResource {
        ApiResource::from_gvk(&GroupVersionKind::gvk(self.group, self.version, self.name))
    }

    /// The items of a list do not say what kind they are.
    fn manifest(self, object: DynamicObject) -> Value {
        let mut manifest = json!(object);
        (manifest["apiVersion"], manifest["kind"]) = (json!(self.resource().api_version), json!(self.name));
        manifest
    }
}

impl Cluster {
    /// With no namespace, in all.
    pub async fn list_objects(&self, kind: ObjectKind, namespace: Option<&str>) -> Result<Listing, ApiError> {
        let (api, mut params) = (self.api_for(kind, namespace), ListParams::default().limit(PAGE));
        let mut objects = Vec::new();
        loop {
            let page = match call(api.list(&params)).await {
                Err(error) if error.code() == Some(403) => return Ok(Listing::Forbidden(error)),
                Err(ApiError::NotInstalled) => return Ok(Listing::Objects(objects)),
                page => page?,
            };
            objects.extend(page.items.into_iter().map(|object| kind.manifest(object)));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(Listing::Objects(objects));
            }
        }
    }

    pub async fn get_object(&self, kind: ObjectKind, namespace: &str, name: &str) -> Result<Option<Value>, ApiError> {
        match call(self.api_for(kind, Some(namespace)).get(name)).await {
            Err(error) if error.code() == Some(404) => Ok(None),
            object => Ok(Some(kind.manifest(object?))),
        }
    }

    fn api_for(&self, kind: ObjectKind, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace.filter(|_| kind.is_namespaced) {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &kind.resource()),
            None => Api::all_with(self.client.clone(), &kind.resource()),
        }
    }
}
