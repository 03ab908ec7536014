//! Read-only API keys, for callers whose identity cannot reach the operator: a client certificate ends at the API
//! server, and the API server's Service proxy drops `Authorization`.
//!
//! Anyone may ask for the key of a scope (a user or a namespace). The key is only ever written to a Secret, and RBAC
//! decides who reads that Secret. A scope has one Secret, which is rewritten only when its key is about to expire.
//! Repeated requests therefore cause no writes, and do not disturb the key's rightful reader.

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

use self::secrets::{Secrets, SigningKey};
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
/// How long a Secret is assumed to be unchanged after it was read or written.
const CACHE_TTL: Duration = Duration::from_secs(10);
/// Further requests queue, so that unauthenticated callers cannot monopolize the database.
const MAX_CONCURRENT_REQUESTS: usize = 2;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(8);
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
    signing_key: Cache<(), SigningKey>,
    /// Allows one read of the signing Secret at a time, however many keys are waiting to be verified.
    signing_key_lock: Mutex<()>,
    /// The scopes whose Secret recently held a valid key.
    delivered: Cache<Scope, ()>,
    /// Scopes with live tunnels have their own queue, so that requests for made-up names cannot delay them.
    live_permits: Semaphore,
    other_permits: Semaphore,
}

impl Keys {
    pub fn new(client: Client, config: &Config) -> Self {
        Self {
            secrets: Secrets { client, class: config.class.clone(), namespace: config.operator_namespace.clone() },
            signing_key: Cache::default(),
            signing_key_lock: Mutex::default(),
            delivered: Cache::default(),
            live_permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
            other_permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
        }
    }

    pub async fn verify(&self, key: &str) -> Result<Scope> {
        let scope = self.signer().await?.verify::<Key>(key).map(|key| key.scope);
        scope.ok_or_else(|| Code::InvalidToken.because("the key is wrong or has expired"))
    }

    pub async fn signer(&self) -> Result<Signer> {
        Ok(self.signing_key().await?.signer)
    }

    /// Returns the location of the scope's Secret. If the scope has routes, or live or stopped tunnels, this first
    /// ensures that the Secret holds a valid key.
    pub async fn request(
        &self,
        scope: Scope,
        has_live_tunnels: bool,
        has_history: impl Future<Output = Result<bool>>,
    ) -> Result<KeyLocation> {
        let location = self.secrets.location(&scope);
        if self.delivered.get(&scope, CACHE_TTL).is_some() {
            return Ok(location);
        }
        let busy = |_| Code::ServiceUnavailable.because("too many requests for keys").retry_after(QUEUE_TIMEOUT);
        let permits = if has_live_tunnels { &self.live_permits } else { &self.other_permits };
        let _permit = tokio::time::timeout(QUEUE_TIMEOUT, permits.acquire()).await.map_err(busy)?;
        if has_live_tunnels || has_history.await? || self.has_routes(&scope).await {
            self.deliver(&scope).await?;
            self.delivered.insert(scope, ());
        }
        Ok(location)
    }

    /// Whether a namespace has an Ingress or a route. A namespace that uses another's Gateway has no Tunnel.
    async fn has_routes(&self, scope: &Scope) -> bool {
        let Scope::Namespace(namespace) = scope else { return false };
        let has_route_of_kind = async |(group, kind): (&str, &str)| {
            let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind));
            let api = Api::<DynamicObject>::namespaced_with(self.secrets.client.clone(), namespace, &resource);
            api.list_metadata(&ListParams::default().limit(1)).await.is_ok_and(|list| !list.items.is_empty())
        };
        is_label(namespace) && join_all(ROUTE_KINDS.map(has_route_of_kind)).await.contains(&true)
    }

    /// Renews the scope's key if it is missing or about to expire, and lets a user read their own Secret.
    async fn deliver(&self, scope: &Scope) -> Result<()> {
        let signing_key = self.signing_key().await?;
        let now = Utc::now();
        let stored = self.secrets.read(scope).await?;
        let still_valid = stored.and_then(|key| signing_key.signer.verify_for::<Key>(&key, RENEW_WITHIN));
        if still_valid.is_none_or(|key| key.scope != *scope) {
            let key = signing_key.signer.sign(&Key { scope: scope.clone() }, now + LIFETIME)?;
            self.secrets.write(&signing_key, scope, &key, now + LIFETIME).await?;
            // Cleanup runs here and not on a timer, so that an idle operator writes nothing.
            tokio::spawn(self.secrets.clone().remove_expired(now));
        }
        match scope {
            Scope::User(user) => self.secrets.grant(user).await,
            Scope::Namespace(_) => Ok(()),
        }
    }

    async fn signing_key(&self) -> Result<SigningKey> {
        let _guard = self.signing_key_lock.lock().await;
        if let Some(signing_key) = self.signing_key.get(&(), CACHE_TTL) {
            return Ok(signing_key);
        }
        let signing_key = self.secrets.signing_key().await?;
        self.signing_key.insert((), signing_key.clone());
        Ok(signing_key)
    }
}
