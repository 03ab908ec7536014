//! Reads tunnels' history from the operator's API, for `logs`, `metrics`, `top` and `list --all`.

mod chart;
pub mod logs;
pub mod metrics;
mod reader;
mod source;
pub mod top;

use anyhow::{Result, bail};
use chrono::{DateTime, SecondsFormat, Utc};
use serde::de::DeserializeOwned;

use self::reader::Reader;
use super::account::Account;
use crate::{
    resource::{Hostname, Ttl, Tunnel, TunnelSpec},
    wire::{Check, Question, Scope, Status, Summary},
};

/// The history that the user may read: that of their own tunnels, and that of tunnels with no owner
/// in a namespace whose Secrets they may read. Each of those scopes has its own [`Reader`].
pub struct History<'a> {
    account: &'a Account,
    readers: Vec<Reader<'a>>,
}

impl<'a> History<'a> {
    pub async fn open(account: &'a Account) -> Result<Self> {
        Ok(Self { account, readers: Reader::all(account).await? })
    }

    /// Both running and stopped tunnels.
    pub async fn tunnels(&self) -> Result<Vec<Summary>> {
        self.gather("/history").await
    }

    /// Asks the operator to check the question's URL. None if the URL is in no reader's scope.
    pub async fn explain(&self, question: &Question) -> Result<Option<Vec<Check>>> {
        for reader in &self.readers {
            if let Some(checks) = reader.explain(question).await? {
                return Ok(Some(checks));
            }
        }
        Ok(None)
    }

    pub fn reads_namespace(&self) -> bool {
        self.readers.iter().any(|reader| matches!(reader.scope, Scope::Namespace(_)))
    }

    /// The first reader for which the API has something at `path`.
    async fn reader_of(&self, path: &str) -> Result<Option<&Reader<'a>>> {
        for reader in &self.readers {
            if reader.has(path).await? {
                return Ok(Some(reader));
            }
        }
        Ok(None)
    }

    /// Gets the list at `path` with every reader, and joins the lists.
    async fn gather<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        let mut all = Vec::new();
        for reader in &self.readers {
            all.extend(reader.get(path).await?);
        }
        Ok(all)
    }

    /// The tunnel that `wanted` names, or the default tunnel, and the reader for its scope.
    async fn find(&self, wanted: Option<&str>) -> Result<(Summary, &Reader<'a>)> {
        let tunnels = self.tunnels().await?;
        let tunnel = match wanted {
            Some(wanted) => best_match(tunnels, wanted.trim(), self.account.namespace()),
            None => default_tunnel(tunnels)?,
        };
        let reader =
            tunnel.as_ref().and_then(|tunnel| self.readers.iter().find(|reader| reader.scope == tunnel.scope()));
        match (tunnel.zip(reader), wanted) {
            (Some(found), _) => Ok(found),
            (None, None) => bail!("you have no tunnels: start one with `kubectl tunnel up 3000`"),
            (None, Some(wanted)) => bail!(
                "none of your tunnels has the name, slug, hostname or id {wanted:?}: see `kubectl tunnel list --all`\n\
                 A tunnel with no owner is shown to those who may read Secrets in its namespace, given with -n."
            ),
        }
    }
}

/// The tunnel with this name, slug, hostname or id. Among several, one that runs in `namespace` is
/// preferred, and then one that is not a Gateway's.
fn best_match(tunnels: Vec<Summary>, wanted: &str, namespace: &str) -> Option<Summary> {
    let hostname = super::find::hostname_in(wanted).map_or_else(|| wanted.into(), |hostname| hostname.to_string());
    let is_wanted_gateway = |tunnel: &Summary| {
        tunnel.target == TunnelSpec::GATEWAY_TARGET
            && (tunnel.name == Tunnel::name_for_gateway(wanted.trim_start_matches("gateway/"))
                || Hostname::verbatim(&tunnel.hostname).covers(&Hostname::verbatim(&hostname)))
    };
    let is_wanted = |tunnel: &Summary| {
        tunnel.name == wanted
            || wanted.split_once('/') == Some((&tunnel.namespace, &tunnel.name))
            || tunnel.answers_to(&hostname)
            || tunnel.serves(&hostname)
            || is_wanted_gateway(tunnel)
    };
    tunnels.into_iter().filter(is_wanted).max_by_key(|tunnel| {
        let is_active_here = tunnel.status == Status::Active && tunnel.namespace == namespace;
        (is_active_here, tunnel.target != TunnelSpec::GATEWAY_TARGET, tunnel.precedence())
    })
}

/// The only running tunnel, or else the last that ran. Fails if several are running.
fn default_tunnel(mut tunnels: Vec<Summary>) -> Result<Option<Summary>> {
    // The others are the namespace's, and count only for a user who has none.
    if tunnels.iter().any(|tunnel| tunnel.owner.is_some()) {
        tunnels.retain(|tunnel| tunnel.owner.is_some());
    }
    let running: Vec<_> = tunnels.iter().filter(|tunnel| tunnel.status == Status::Active).map(Summary::slug).collect();
    if running.len() > 1 {
        bail!("say which tunnel: {}", running.join(", "));
    }
    Ok(tunnels.into_iter().max_by_key(Summary::precedence))
}

fn time_before(time: DateTime<Utc>, span: &Ttl) -> DateTime<Utc> {
    let seconds = span.duration().unwrap_or_default().as_secs() as i64;
    DateTime::from_timestamp((time.timestamp() - seconds).max(0), 0).unwrap_or_default()
}

/// Formats a time for a query string. The zone is written `Z`, because a `+` would be read as a space.
fn query_timestamp(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn summary(name: &str, owner: Option<&str>, status: &str) -> Summary {
        serde_json::from_value(json!({
            "id": name, "namespace": "dev", "name": name, "owner": owner, "hostname": format!("{name}.example.com"),
            "target": "localhost:3000", "port": 3000, "status": status, "createdAt": "2026-01-01T00:00:00Z",
        }))
        .unwrap()
    }

    #[test]
    fn the_default_is_the_users_own_even_if_it_has_stopped() {
        let (own, shared) = (summary("own", Some("ada"), "stopped"), summary("shared", None, "active"));
        assert_eq!(default_tunnel(vec![own.clone(), shared.clone()]).unwrap(), Some(own));
        assert_eq!(default_tunnel(vec![shared.clone()]).unwrap(), Some(shared));
    }

    #[test]
    fn each_url_that_up_prints_names_its_tunnel() {
        for wanted in ["https://shop.example.com/api", "tcp://shop.example.com", "ssh://shop.example.com", "dev/shop"] {
            assert!(best_match(vec![summary("shop", None, "active")], wanted, "dev").is_some(), "{wanted}");
        }
    }
}
