//! Calls the operator as a person who has logged in, and renews their access token.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use futures::{Stream, stream};
use http::Method;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use parking_lot::Mutex;
use secrecy::SecretString;
use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use tokio::time::{Instant, sleep, timeout};

use super::SavedLogin;
use crate::{
    cli::{
        cluster::ApiError,
        operator_api::{OperatorApi, found, unreached},
    },
    resource::{ConditionType, InstallReport, Tunnel, label},
    wire::login::{Identity, NewObject, Refresh, Tokens},
};

/// A Tunnel is read this often while it is new and not yet ready.
const QUICK_POLL: Duration = Duration::from_millis(200);
const QUICK_POLLS_FOR: Duration = Duration::from_secs(15);
const SLOW_POLL: Duration = Duration::from_secs(2);

pub struct Login {
    saved: SavedLogin,
    operator: OperatorApi,
    identity: Identity,
    /// Only in memory.
    access_token: Mutex<SecretString>,
}

impl Login {
    pub async fn resume(saved: SavedLogin) -> Result<Self> {
        let operator = OperatorApi::at(&saved.url)?;
        let access_token = refresh(&operator, &saved).await?;
        let identity = operator.get("/me", &access_token).await?;
        Ok(Self { saved, operator, identity, access_token: Mutex::new(access_token) })
    }

    pub fn url(&self) -> &str {
        self.saved.url.as_str().trim_end_matches('/')
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn operator(&self) -> &OperatorApi {
        &self.operator
    }

    /// Sends a request, and once more with a new token after a 401. A refused request has had no effect.
    pub async fn with_token<T>(&self, send: impl AsyncFn(&SecretString) -> Result<T, ApiError>) -> Result<T, ApiError> {
        let token = self.access_token.lock().clone();
        match send(&token).await {
            Err(error) if error.code() == Some(401) => {
                let token = refresh(&self.operator, &self.saved).await?;
                *self.access_token.lock() = token.clone();
                send(&token).await
            }
            outcome => outcome,
        }
    }

    pub async fn report(&self) -> Result<Option<InstallReport>, ApiError> {
        self.read("/install").await
    }

    pub async fn list(&self) -> Result<Vec<Tunnel>, ApiError> {
        self.read("/objects").await
    }

    pub async fn get(&self, name: &str) -> Result<Option<Tunnel>, ApiError> {
        found(self.read(&format!("/objects/{name}")).await)
    }

    pub fn poll(self: Arc<Self>, name: String) -> impl Stream<Item = Result<Option<Tunnel>, ApiError>> {
        let began = Instant::now();
        stream::unfold(QUICK_POLL, move |pause| {
            let (login, name) = (self.clone(), name.clone());
            async move {
                sleep(pause).await;
                let seen = login.get(&name).await;
                let is_coming =
                    matches!(&seen, Ok(Some(tunnel)) if !tunnel.status_or_empty().is_true(ConditionType::Ready));
                Some((seen, if is_coming && began.elapsed() < QUICK_POLLS_FOR { QUICK_POLL } else { SLOW_POLL }))
            }
        })
    }

    pub async fn create(&self, wanted: &Tunnel) -> Result<Tunnel, ApiError> {
        let slug_seed = wanted.labels().get(label::SLUG_SEED).cloned();
        self.write("/objects", &NewObject { name: wanted.name_any(), slug_seed, spec: wanted.spec.clone() }).await
    }

    pub async fn renew(&self, tunnel: &Tunnel, limit: Duration) -> Result<Tunnel, ApiError> {
        let reply = timeout(limit, self.write(&format!("{}/heartbeat", path_of(tunnel)), &())).await;
        reply.unwrap_or_else(|_| Err(unreached(format!("no answer in {}s", limit.as_secs()))))
    }

    pub async fn secret(&self, tunnel: &Tunnel) -> Result<Secret, ApiError> {
        self.read(&format!("{}/secret", path_of(tunnel))).await
    }

    pub async fn delete(&self, tunnel: &Tunnel) -> Result<(), ApiError> {
        let path = path_of(tunnel);
        let send = async |token: &SecretString| self.operator.send(Method::DELETE, &path, Some(token), None).await;
        self.with_token::<IgnoredAny>(send).await.map(drop)
    }

    async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        self.with_token(async |token| self.operator.get(path, token).await).await
    }

    async fn write<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.with_token(async |token| self.operator.post(path, Some(token), body).await).await
    }
}

fn path_of(tunnel: &Tunnel) -> String {
    format!("/objects/{}/{}", tunnel.name_any(), tunnel.id())
}

/// Only the operator's own refusal ends a login. A network that is down does not.
async fn refresh(operator: &OperatorApi, saved: &SavedLogin) -> Result<SecretString, ApiError> {
    let request = Refresh { refresh_token: saved.refresh_token.clone() };
    match operator.post::<Tokens>("/auth/refresh", None, &request).await {
        Ok(tokens) => Ok(tokens.access_token.into()),
        Err(ApiError::Refused { code: 401, message }) => Err(ApiError::LoggedOut(message)),
        Err(error) => Err(error),
    }
}
