//! Keys, for callers whose identity cannot reach the operator: a client certificate ends at the API
//! server, and its Service proxy drops `Authorization`.
//!
//! Anyone may ask for a scope's key, but it is only ever put in a Secret, and RBAC decides who reads
//! that. A scope has one Secret, written only when its key is nearly spent, so asking again and
//! again costs no writes and takes nothing from the rightful reader.

mod secrets;

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use futures::future::join_all;
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, GroupVersionKind, ListParams},
};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Semaphore};

use self::secrets::{Root, Secrets};
use super::{
    Config,
    cache::Cache,
    error::{Code, Result},
    signer::{Claims, Signer},
};
use crate::{
    resource::is_label,
    wire::{KeyLocation, Scope},
};

const LIFETIME: TimeDelta = TimeDelta::minutes(15);
const RENEW_WITHIN: TimeDelta = TimeDelta::minutes(5);
/// How long a Secret is taken to be as it was last seen.
const MEMORY: Duration = Duration::from_secs(10);
/// Requests beyond this wait their turn, so that they cannot take over the database.
const REQUESTS_AT_ONCE: usize = 2;
const QUEUE_PATIENCE: Duration = Duration::from_secs(8);
const ROUTE_KINDS: [(&str, &str); 3] = [
    ("networking.k8s.io", "Ingress"),
    ("gateway.networking.k8s.io", "HTTPRoute"),
    ("gateway.networking.k8s.io", "GRPCRoute"),
];

#[derive(Serialize, Deserialize)]
pub struct Key {
    scope: Scope,
}

impl Claims for Key {
    const PREFIX: &str = "tunnel-key.";
}

pub struct Keys {
    secrets: Secrets,
    root: Cache<(), Root>,
    /// One reading of the root at a time, however many keys are waiting to be checked.
    reading_root: Mutex<()>,
    delivered: Cache<Scope, ()>,
    /// Apart, so that made-up names cannot hold up a user who has a live tunnel.
    live_turns: Semaphore,
    other_turns: Semaphore,
}

impl Keys {
    pub fn new(client: Client, config: &Config) -> Self {
        Self {
            secrets: Secrets { client, class: config.class.clone(), namespace: config.operator_namespace.clone() },
            root: Cache::default(),
            reading_root: Mutex::default(),
            delivered: Cache::default(),
            live_turns: Semaphore::new(REQUESTS_AT_ONCE),
            other_turns: Semaphore::new(REQUESTS_AT_ONCE),
        }
    }

    pub async fn verify(&self, key: &str) -> Result<Scope> {
        let scope = self.signer().await?.verify::<Key>(key).map(|key| key.scope);
        scope.ok_or_else(|| Code::InvalidToken.because("the key is wrong or has expired"))
    }

    pub async fn signer(&self) -> Result<Signer> {
        Ok(self.root().await?.signer)
    }

    /// Says where the scope's key is. If it has routes, or tunnels live or stopped, it makes sure that one is there.
    pub async fn offer(
        &self,
        scope: Scope,
        is_live: bool,
        has_history: impl Future<Output = Result<bool>>,
    ) -> Result<KeyLocation> {
        let location = self.secrets.location(&scope);
        if self.delivered.get(&scope, MEMORY).is_some() {
            return Ok(location);
        }
        let busy = |_| Code::ServiceUnavailable.because("too many requests for keys").retry_after(QUEUE_PATIENCE);
        let turns = if is_live { &self.live_turns } else { &self.other_turns };
        let _turn = tokio::time::timeout(QUEUE_PATIENCE, turns.acquire()).await.map_err(busy)?;
        if is_live || has_history.await? || self.has_routes(&scope).await {
            self.deliver(&scope).await?;
            self.delivered.insert(scope, ());
        }
        Ok(location)
    }

    /// A namespace may be served by another's Gateway alone.
    async fn has_routes(&self, scope: &Scope) -> bool {
        let Scope::Namespace(namespace) = scope else { return false };
        let has_one = async |(group, kind): (&str, &str)| {
            let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind));
            let api = Api::<DynamicObject>::namespaced_with(self.secrets.client.clone(), namespace, &resource);
            api.list_metadata(&ListParams::default().limit(1)).await.is_ok_and(|list| !list.items.is_empty())
        };
        is_label(namespace) && join_all(ROUTE_KINDS.map(has_one)).await.contains(&true)
    }

    async fn deliver(&self, scope: &Scope) -> Result<()> {
        let (root, now) = (self.root().await?, Utc::now());
        let old = self.secrets.read(scope).await?.and_then(|key| root.signer.verify_for::<Key>(&key, RENEW_WITHIN));
        if old.is_none_or(|old| old.scope != *scope) {
            let key = root.signer.sign(&Key { scope: scope.clone() }, now + LIFETIME)?;
            self.secrets.write(&root, scope, &key, now + LIFETIME).await?;
            // Here and not on a timer, so that nothing is written at rest.
            tokio::spawn(self.secrets.clone().remove_expired(now));
        }
        match scope {
            Scope::User(user) => self.secrets.grant(user).await,
            Scope::Namespace(_) => Ok(()),
        }
    }

    async fn root(&self) -> Result<Root> {
        let _turn = self.reading_root.lock().await;
        if let Some(root) = self.root.get(&(), MEMORY) {
            return Ok(root);
        }
        let root = self.secrets.root().await?;
        self.root.insert((), root.clone());
        Ok(root)
    }
}
