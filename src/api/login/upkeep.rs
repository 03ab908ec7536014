//! The leader's background loop for `kubectl tunnel login`. The loop keeps a Tunnel that publishes the login hostname,
//! and deletes the Tunnels of sessions that have ended.
//!
//! The loop also runs with logins turned off, to delete the Tunnels that are left from when they were on.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use futures::{StreamExt, stream};
use kube::{
    ResourceExt,
    api::{Patch, PostParams},
};
use serde_json::json;

use super::{Login, tunnel};
use crate::{
    api::{
        Api,
        error::{Code, Result},
    },
    cluster::{Leadership, ignore_codes, patch_params},
    resource::{Tunnel, annotation},
};

const INTERVAL: Duration = Duration::from_secs(2);
/// After a round in which a write failed.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const PARALLEL_WRITES: usize = 8;

pub struct Upkeep {
    pub api: Arc<Api>,
    pub leadership: Leadership,
}

impl Upkeep {
    pub async fn run(self) {
        loop {
            let mut pause = INTERVAL;
            if self.leadership.is_held() && self.api.tunnels.is_synced() {
                let outcomes = [self.end_tunnels().await, self.publish().await, self.remove_sessions().await];
                for error in outcomes.into_iter().filter_map(Result::err) {
                    tracing::warn!(error = error.message(), "cannot keep the login up to date");
                    pause = RETRY_INTERVAL;
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn publish(&self) -> Result<()> {
        let Some(Login { wanted_tunnel: wanted, .. }) = self.api.login.as_deref() else { return self.withdraw().await };
        let tunnels = self.api.tunnels_in(wanted.namespace_name());
        let Some(stored) = tunnel::stored(&self.api.tunnels, wanted) else {
            return Ok(tunnels.create(&PostParams::default(), wanted).await.map(drop)?);
        };
        let spec = tunnel::wanted_spec(&stored, wanted);
        if stored.spec != spec && stored.deleted_at().is_none() {
            // A merge patch would keep any people whom someone else has added to `spec.access`.
            let patch = serde_json::from_value(json!([{"op": "replace", "path": "/spec", "value": spec}]));
            let patch = patch.map_err(|error| Code::InternalError.because(error.to_string()))?;
            tunnels.patch(&wanted.name_any(), &patch_params(), &Patch::<()>::Json(patch)).await?;
        }
        Ok(())
    }

    async fn withdraw(&self) -> Result<()> {
        let namespace = &self.api.config.operator_namespace;
        for left in self.live(|tunnel| tunnel.serves_login() && tunnel.namespace_name() == namespace) {
            self.api.delete(&left).await?;
        }
        Ok(())
    }

    async fn end_tunnels(&self) -> Result<()> {
        let of_sessions = self.live(|tunnel| tunnel.session().is_some());
        let outcomes = stream::iter(of_sessions).map(|tunnel| self.end_if_due(tunnel));
        outcomes.buffer_unordered(PARALLEL_WRITES).collect::<Vec<Result<()>>>().await.into_iter().collect()
    }

    async fn end_if_due(&self, tunnel: Arc<Tunnel>) -> Result<()> {
        if self.has_session(&tunnel).await? {
            return Ok(());
        }
        // A deletion cannot carry a reason, so the reason is written first.
        let annotations = json!({annotation::SESSION: annotation::SESSION_ENDED});
        let patch = Patch::Merge(json!({"metadata": {"uid": tunnel.uid(), "annotations": annotations}}));
        let tunnels = self.api.tunnels_in(tunnel.namespace_name());
        ignore_codes(tunnels.patch_metadata(&tunnel.name_any(), &patch_params(), &patch).await, &[404])?;
        self.api.delete(&tunnel).await
    }

    async fn has_session(&self, tunnel: &Tunnel) -> Result<bool> {
        let Some((login, name)) = self.api.login.as_ref().zip(tunnel.session()) else { return Ok(false) };
        let Some(session) = login.sessions.find(name).await? else { return Ok(false) };
        let is_owner = tunnel.spec.owner == Some(login.settings.username_of(&session.record.email));
        Ok(is_owner && session.record.check(&login.settings, Utc::now()).is_ok())
    }

    /// An ended session must not come back if its user is added to `login.access` again.
    async fn remove_sessions(&self) -> Result<()> {
        let Some(login) = &self.api.login else { return Ok(()) };
        for session in login.sessions.all() {
            if let Err(ending) = session.record.check(&login.settings, Utc::now()) {
                login.sessions.delete(&session.id).await?;
                tracing::info!(email = session.record.email, ?ending, "a session has ended");
            }
        }
        Ok(())
    }

    fn live(&self, is_wanted: impl Fn(&Tunnel) -> bool) -> Vec<Arc<Tunnel>> {
        let tunnels = &self.api.tunnels;
        tunnels.store().state_filter(|it| is_wanted(it) && tunnels.is_ours(it) && it.deleted_at().is_none())
    }
}
