//! Reads one scope of tunnels from the operator: with a login's token, or with a key that it fetches from a Secret.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use parking_lot::Mutex;
use secrecy::SecretString;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::{
    cli::{
        account::Account,
        cluster::{ApiError, Cluster, call},
        operator_api::{OperatorApi, found},
    },
    resource::secret_key,
    wire::{Check, KeyLocation, Question, Scope},
};

pub struct Reader<'a> {
    pub scope: Scope,
    account: &'a Account,
    api: OperatorApi,
    key: Mutex<Option<SecretString>>,
}

impl<'a> Reader<'a> {
    pub async fn all(account: &'a Account) -> Result<Vec<Self>> {
        let (mut scopes, api) = (vec![Scope::User(account.username().await?)], account.operator().await?);
        // Asked first, so that no key is made for someone who could not read it.
        if let Account::Cluster(cluster) = account
            && cluster.may::<Secret>("get").await?
        {
            scopes.push(Scope::Namespace(cluster.namespace.clone()));
        }
        Ok(scopes.into_iter().map(|scope| Self { scope, account, api: api.clone(), key: Mutex::default() }).collect())
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        Ok(self.with_key(async |key| self.api.get(path, key).await).await?.unwrap_or_default())
    }

    /// Whether the path leads to something that this reader may see.
    pub async fn has(&self, path: &str) -> Result<bool> {
        let reply = self.with_key(async |key| found::<IgnoredAny>(self.api.get(path, key).await)).await?;
        Ok(reply.flatten().is_some())
    }

    /// None if the URL is not this reader's.
    pub async fn explain(&self, question: &Question) -> Result<Option<Vec<Check>>> {
        Ok(self.with_key(async |key| found(self.api.post("/explain", Some(key), question).await)).await?.flatten())
    }

    /// None if the scope has no key.
    async fn with_key<T>(&self, send: impl AsyncFn(&SecretString) -> Result<T, ApiError>) -> Result<Option<T>> {
        let cluster = match self.account {
            Account::Cluster(cluster) => cluster,
            Account::Login(login) => return Ok(Some(login.with_token(send).await?)),
        };
        let known = self.key.lock().clone();
        if let Some(key) = known {
            match send(&key).await {
                Err(error) if error.code() == Some(401) => {}
                outcome => return Ok(Some(outcome?)),
            }
        }
        // A scope with no tunnels gets no new key, though an expired one may be left over.
        let Some(key) = self.fetch_key(cluster).await.context("cannot get a key to the operator's history")? else {
            return Ok(None);
        };
        *self.key.lock() = Some(key.clone());
        match send(&key).await {
            Err(error) if error.code() == Some(401) => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }

    async fn fetch_key(&self, cluster: &Cluster) -> Result<Option<SecretString>, ApiError> {
        let KeyLocation { namespace, name } = self.api.post("/keys", None, &self.scope).await?;
        let secret = match call(Api::<Secret>::namespaced(cluster.client.clone(), &namespace).get(&name)).await {
            Err(error) if matches!(error.code(), Some(403 | 404)) => return Ok(None),
            secret => secret?,
        };
        Ok(secret_key::read(&secret, KeyLocation::ENTRY).map(Into::into))
    }
}
