//! Checks run tokens against their Tunnels' Secrets.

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
const TRUST: Duration = Duration::from_secs(120);
/// How often a wrong token may make the Secret be read again.
const DOUBT: Duration = Duration::from_secs(1);

/// The Tunnel that `token` claims to be for, if it has the form of a run token.
pub fn tunnel_of(token: &str) -> Option<Uid> {
    let (uid, random) = token.split_once('.')?;
    (uuid::Uuid::try_parse(uid).is_ok() && !random.contains('.')).then(|| uid.into())
}

pub struct RunTokens {
    client: Client,
    known: Cache<Uid, Option<Fingerprint>>,
}

impl RunTokens {
    pub fn new(client: Client) -> Self {
        Self { client, known: Cache::default() }
    }

    pub(super) async fn check(&self, tunnel: &Tunnel, offered: Fingerprint) -> Result<()> {
        let uid = tunnel.id();
        if self.known.get(&uid, TRUST) == Some(Some(offered)) {
            return Ok(());
        }
        if self.known.get(&uid, DOUBT).is_none() {
            let secret = self.secret(tunnel).await?.unwrap_or_default();
            let real = secret_key::read(&secret, secret_key::RUN_TOKEN).map(fingerprint);
            self.known.insert(uid, real);
            if real == Some(offered) {
                return Ok(());
            }
        }
        Err(Code::InvalidToken.because("this is not the tunnel's run token"))
    }

    /// Anyone could have made a Secret of that name, so it must be the Tunnel's own.
    pub async fn secret(&self, tunnel: &Tunnel) -> kube::Result<Option<Secret>> {
        let secrets: Api<Secret> = Api::namespaced(self.client.clone(), tunnel.namespace_name());
        let is_owned =
            |secret: &Secret| secret.owner_references().iter().any(|owner| owner.uid == tunnel.id().as_str());
        Ok(secrets.get_opt(&tunnel.child_name()).await?.filter(is_owned))
    }
}
