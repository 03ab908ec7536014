//! Checks run tokens against their Tunnels' Secrets.
//!
//! A run token has the form `UID.RANDOM`. It authorizes the heartbeats and telemetry of one Tunnel.

use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};

use super::{Fingerprint, fingerprint};
use crate::{
    api::{
        cache::Cache,
        error::{Code, Result},
    },
    resource::{Tunnel, Uid, secret_key},
};

/// How long a token that has been replaced may still work.
const FINGERPRINT_TTL: Duration = Duration::from_secs(120);
/// How often a wrong token may make the Secret be read again.
const MIN_REREAD_INTERVAL: Duration = Duration::from_secs(1);

/// The Tunnel that `token` claims to be for, if it has the form of a run token.
pub fn tunnel_of(token: &str) -> Option<Uid> {
    let (uid, random) = token.split_once('.')?;
    (uuid::Uuid::try_parse(uid).is_ok() && !random.contains('.')).then(|| uid.into())
}

pub struct RunTokens {
    client: Client,
    /// The fingerprint of each Tunnel's run token. None if the Tunnel had no token when its Secret was read.
    fingerprints: Cache<Uid, Option<Fingerprint>>,
}

impl RunTokens {
    pub fn new(client: Client) -> Self {
        Self { client, fingerprints: Cache::default() }
    }

    pub(super) async fn check(&self, tunnel: &Tunnel, offered: Fingerprint) -> Result<()> {
        let uid = tunnel.id();
        if self.fingerprints.get(&uid, FINGERPRINT_TTL) == Some(Some(offered)) {
            return Ok(());
        }
        if self.fingerprints.get(&uid, MIN_REREAD_INTERVAL).is_none() {
            let secret = self.secret(tunnel).await?.unwrap_or_default();
            let stored = secret_key::read(&secret, secret_key::RUN_TOKEN).map(fingerprint);
            self.fingerprints.insert(uid, stored);
            if stored == Some(offered) {
                return Ok(());
            }
        }
        Err(Code::InvalidToken.because("this is not the tunnel's run token"))
    }

    /// The Tunnel's Secret. Anyone could create a Secret of that name, so one that the Tunnel does not own is ignored.
    pub async fn secret(&self, tunnel: &Tunnel) -> kube::Result<Option<Secret>> {
        let secrets: Api<Secret> = Api::namespaced(self.client.clone(), tunnel.namespace_name());
        let is_owned =
            |secret: &Secret| secret.owner_references().iter().any(|owner| owner.uid == tunnel.id().as_str());
        Ok(secrets.get_opt(&tunnel.child_name()).await?.filter(is_owned))
    }
}
