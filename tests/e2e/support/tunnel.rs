//! A handle on one Tunnel.

use std::time::Duration;

use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind, Patch},
};
use sandbox::World;
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Tunnel {
    pub api: Api<DynamicObject>,
    pub name: String,
}

/// A local Tunnel needs no pod. Its lease outlasts any test.
pub fn local_spec(owner: &str, slug: &str) -> Value {
    json!({"slug": slug, "owner": owner, "local": {"port": 3000}, "lease": {"timeoutSeconds": 3600}})
}

/// Null if the status has no such condition.
pub fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

impl Tunnel {
    pub fn resource() -> ApiResource {
        ApiResource::from_gvk(&GroupVersionKind::gvk("tunnel-operator.dev", "v1alpha1", "Tunnel"))
    }

    /// For kubectl.
    pub fn manifest(name: &str, spec: &Value) -> Value {
        json!({"apiVersion": "tunnel-operator.dev/v1alpha1", "kind": "Tunnel", "metadata": {"name": name}, "spec": spec})
    }

    pub fn named(world: &World, namespace: &str, name: &str) -> Self {
        Self { api: Api::namespaced_with(world.client.clone(), namespace, &Self::resource()), name: name.into() }
    }

    pub async fn create(world: &World, name: &str, spec: Value) -> Self {
        Self::create_in(world, &world.namespace, name, spec).await
    }

    pub async fn create_in(world: &World, namespace: &str, name: &str, spec: Value) -> Self {
        let tunnel = Self::named(world, namespace, name);
        let object = DynamicObject::new(name, &Self::resource()).data(json!({"spec": spec}));
        tunnel.api.create(&Default::default(), &object).await.unwrap();
        tunnel
    }

    pub async fn get(&self) -> Option<Value> {
        self.api.get_opt(&self.name).await.unwrap().map(|object| json!(object))
    }

    pub async fn status(&self) -> Value {
        self.get().await.unwrap_or_else(|| panic!("{} is gone", self.name))["status"].take()
    }

    /// Waits for a status that describes the current spec and passes `check`.
    pub async fn status_where(&self, what: &str, check: impl Fn(&Value) -> bool) -> Value {
        let mut last = Value::Null;
        let wait = async {
            loop {
                last = self.get().await.unwrap_or_default();
                let generation = &last["metadata"]["generation"];
                if generation.is_number()
                    && last["status"]["observedGeneration"] == *generation
                    && check(&last["status"])
                {
                    return last["status"].take();
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let outcome = tokio::time::timeout(Duration::from_secs(90), wait).await;
        outcome.unwrap_or_else(|_| panic!("{} did not become {what}: {:#}", self.name, last["status"]))
    }

    pub async fn ready(&self) -> Value {
        self.status_where("ready", |status| condition(status, "Ready")["status"] == "True").await
    }

    /// Waits until it is not ready for this reason, and gives the phase and the message.
    pub async fn blocked(&self, reason: &str) -> (String, String) {
        let status = self.status_where(reason, |status| condition(status, "Ready")["reason"] == reason).await;
        (status["phase"].as_str().unwrap().into(), condition(&status, "Ready")["message"].as_str().unwrap().into())
    }

    /// Waits until it is degraded for this reason, and gives its status.
    pub async fn degraded(&self, reason: &str) -> Value {
        self.status_where(reason, |status| condition(status, "Degraded")["reason"] == reason).await
    }

    /// Waits until a change of the settings is held back for its sake, and gives the value that confirms it.
    pub async fn confirmation(&self) -> String {
        let status = self.degraded("ChangeNotConfirmed").await;
        condition(&status, "Degraded")["message"].as_str().unwrap().rsplit(' ').next().unwrap().into()
    }

    pub async fn uid(&self) -> String {
        self.get().await.unwrap()["metadata"]["uid"].as_str().unwrap().into()
    }

    pub async fn hostname(&self) -> String {
        self.field("/status/hostnames/0/name").await
    }

    pub async fn tunnel_id(&self) -> String {
        self.field("/status/tunnelId").await
    }

    /// Waits for the field, since visitors may be served some seconds before the status is written.
    async fn field(&self, pointer: &str) -> String {
        let what = format!("{pointer} of {}", self.name);
        super::eventually(&what, async || Some(self.get().await?.pointer(pointer)?.as_str()?.into())).await
    }

    /// A merge patch of the spec.
    pub async fn edit(&self, spec: Value) {
        self.patch(json!({"spec": spec})).await;
    }

    /// `key` goes after `tunnel-operator.dev/`.
    pub async fn annotate(&self, key: &str, value: &str) {
        self.patch(json!({"metadata": {"annotations": {format!("tunnel-operator.dev/{key}"): value}}})).await;
    }

    pub async fn patch(&self, patch: Value) {
        self.api.patch(&self.name, &Default::default(), &Patch::Merge(patch)).await.unwrap();
    }

    /// Renews the lease twice a second until the returned set is dropped.
    pub fn keep_alive(&self) -> tokio::task::JoinSet<()> {
        let (tunnel, mut tasks) = (self.clone(), tokio::task::JoinSet::new());
        tasks.spawn(async move {
            for beat in 0_u64.. {
                let patch = json!({"metadata": {"annotations": {"tunnel-operator.dev/heartbeat": beat.to_string()}}});
                tunnel.api.patch(&tunnel.name, &Default::default(), &Patch::Merge(patch)).await.ok();
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        });
        tasks
    }

    pub async fn is_live(&self) -> bool {
        self.get().await.is_some_and(|tunnel| tunnel["metadata"]["deletionTimestamp"].is_null())
    }

    /// Asks for its deletion, and does not wait.
    pub async fn delete(&self) {
        self.api.delete(&self.name, &Default::default()).await.unwrap();
    }

    pub async fn gone(&self) {
        let what = format!("{} to go", self.name);
        super::eventually_within(Duration::from_secs(90), &what, async || self.get().await.is_none().then_some(()))
            .await;
    }

    pub async fn remove(&self) {
        self.delete().await;
        self.gone().await;
    }
}
