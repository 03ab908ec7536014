//! Sends a Tunnel's heartbeats: as its owner, or with its run token once the username has changed.
//!
//! Some logins, EKS's among them, give another username at each renewal. The new name may neither
//! write the Tunnel nor read its Secret, so the run token is fetched beforehand.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use secrecy::SecretString;
use serde::de::IgnoredAny;
use tokio::time::sleep;

use super::{
    account::Account,
    cluster::ApiError,
    operator_api::{self, OperatorApi},
};
use crate::resource::{Tunnel, secret_key};

/// The Role that lets the owner read the Secret needs a moment to take effect. The tries span 25 s.
const TOKEN_TRIES: u32 = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(100);

pub struct HeartbeatReply {
    /// None if the caller may no longer read the Tunnel.
    pub tunnel: Option<Tunnel>,
    /// The caller's username, if this heartbeat found it changed.
    pub new_username: Option<String>,
}

pub struct HeartbeatSender<'a> {
    account: &'a Account,
    run_token: Mutex<Option<SecretString>>,
    /// The Cloudflare tunnel, as of the last time that the caller could read its token.
    tunnel_id: Mutex<Option<String>>,
    /// The operator's API, for as long as heartbeats with the run token get through.
    operator_route: Mutex<Option<Arc<OperatorApi>>>,
}

impl<'a> HeartbeatSender<'a> {
    pub fn new(account: &'a Account) -> Self {
        Self { account, run_token: Mutex::default(), tunnel_id: Mutex::default(), operator_route: Mutex::default() }
    }

    /// Best effort: without the run token, a change of username only lets the lease lapse.
    pub async fn fetch_run_token(&self, tunnel: Arc<Tunnel>) {
        if tunnel.spec.owner.is_none() {
            return;
        }
        for tries in 0..TOKEN_TRIES {
            if let Ok(secret) = self.account.secret(&tunnel).await {
                *self.run_token.lock() = secret_key::read(&secret, secret_key::RUN_TOKEN).map(Into::into);
                self.tunnel_id.lock().clone_from(&tunnel.status_or_empty().tunnel_id);
                return;
            }
            sleep(FIRST_PAUSE * 2_u32.pow(tries)).await;
        }
    }

    pub async fn send(&self, tunnel: &Tunnel, limit: Duration) -> Result<HeartbeatReply, ApiError> {
        let operator_route = self.operator_route.lock().take();
        if let Some(operator) = operator_route
            && !self.is_run_token_unusable(tunnel)
        {
            return Ok(HeartbeatReply {
                tunnel: self.send_with_run_token(operator, tunnel).await?,
                new_username: None,
            });
        }
        let refusal = match self.account.renew(tunnel, limit).await {
            Ok(renewed) => {
                self.tunnel_id.lock().clone_from(&renewed.status_or_empty().tunnel_id);
                return Ok(HeartbeatReply { tunnel: Some(renewed), new_username: None });
            }
            Err(error) if error.code() == Some(403) && !self.is_run_token_unusable(tunnel) => error,
            Err(error) => return Err(error),
        };
        // An owner whose rights were taken away is meant to lose the tunnel.
        let Some(username) = self.account.other_username(tunnel).await else { return Err(refusal) };
        let operator = self.account.operator().await.map_err(|error| ApiError::Client(format!("{error:#}")))?;
        Ok(HeartbeatReply {
            tunnel: self.send_with_run_token(Arc::new(operator), tunnel).await?,
            new_username: Some(username),
        })
    }

    /// Whether the run token is missing, or would hold a tunnel that cannot serve: if the operator
    /// has replaced the Cloudflare tunnel, cloudflared needs a token that only the owner may read.
    fn is_run_token_unusable(&self, tunnel: &Tunnel) -> bool {
        let is_replaced = tunnel.spec.local.is_some() && *self.tunnel_id.lock() != tunnel.status_or_empty().tunnel_id;
        is_replaced || self.run_token.lock().is_none()
    }

    async fn send_with_run_token(
        &self,
        operator: Arc<OperatorApi>,
        tunnel: &Tunnel,
    ) -> Result<Option<Tunnel>, ApiError> {
        let path = format!("/tunnels/{}/heartbeat", tunnel.id());
        let token = self.run_token.lock().clone();
        match operator.post::<IgnoredAny>(&path, token.as_ref(), &()).await {
            // A 404 from anyone but the operator does not mean that the Tunnel has gone.
            Err(error) if operator_api::is_unreached(&error) => return Err(ApiError::Client(error.to_string())),
            reply => reply?,
        };
        *self.operator_route.lock() = Some(operator);
        Ok(self.account.get_again(tunnel).await.ok().flatten())
    }
}
