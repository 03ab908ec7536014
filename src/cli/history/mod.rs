//! What the operator remembers: `logs`, `metrics`, `top`, and the stopped tunnels of `list --all`.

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

/// The user's own tunnels, and those with no owner in a namespace whose Secrets they may read.
pub struct History<'a> {
    account: &'a Account,
    readers: Vec<Reader<'a>>,
}

impl<'a> History<'a> {
    pub async fn open(account: &'a Account) -> Result<Self> {
        Ok(Self { account, readers: Reader::all(account).await? })
    }

    /// Live and stopped.
    pub async fn tunnels(&self) -> Result<Vec<Summary>> {
        self.gather("/history").await
    }

    /// None if no reader may follow the URL.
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

    async fn reader_of(&self, path: &str) -> Result<Option<&Reader<'a>>> {
        for reader in &self.readers {
            if reader.has(path).await? {
                return Ok(Some(reader));
            }
        }
        Ok(None)
    }

    async fn gather<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        let mut all = Vec::new();
        for reader in &self.readers {
            all.extend(reader.get(path).await?);
        }
        Ok(all)
    }

    /// The tunnel that the user means, and the reader that has its key.
    async fn find(&self, wanted: Option<&str>) -> Result<(Summary, &Reader<'a>)> {
        let tunnels = self.tunnels().await?;
        let found = match wanted {
            Some(wanted) => named(tunnels, wanted.trim(), self.account.namespace()),
            None => the_only_one(tunnels)?,
        };
        let reader =
            found.as_ref().and_then(|tunnel| self.readers.iter().find(|reader| reader.scope == tunnel.scope()));
        match (found.zip(reader), wanted) {
            (Some(found), _) => Ok(found),
            (None, None) => bail!("you have no tunnels: start one with `kubectl tunnel up 3000`"),
            (None, Some(wanted)) => bail!(
                "none of your tunnels has the name, slug, hostname or id {wanted:?}: see `kubectl tunnel list --all`\n\
                 A tunnel with no owner is shown to those who may read Secrets in its namespace, given with -n."
            ),
        }
    }
}

fn named(tunnels: Vec<Summary>, wanted: &str, namespace: &str) -> Option<Summary> {
    let hostname = wanted.parse::<Hostname>().map_or_else(|_| wanted.into(), |hostname| hostname.to_string());
    let is_its_gateway = |tunnel: &Summary| {
        tunnel.target == TunnelSpec::GATEWAY_TARGET
            && (tunnel.name == Tunnel::name_for_gateway(wanted.trim_start_matches("gateway/"))
                || Hostname::verbatim(&tunnel.hostname).covers(&Hostname::verbatim(&hostname)))
    };
    let is_meant = |tunnel: &Summary| {
        tunnel.name == wanted
            || wanted.split_once('/') == Some((&tunnel.namespace, &tunnel.name))
            || tunnel.answers_to(&hostname)
            || tunnel.serves(&hostname)
            || is_its_gateway(tunnel)
    };
    tunnels.into_iter().filter(is_meant).max_by_key(|tunnel| {
        let is_here = tunnel.status == Status::Active && tunnel.namespace == namespace;
        (is_here, tunnel.target != TunnelSpec::GATEWAY_TARGET, tunnel.precedence())
    })
}

/// The one that is running, or else the last that ran.
fn the_only_one(tunnels: Vec<Summary>) -> Result<Option<Summary>> {
    let running: Vec<_> = tunnels.iter().filter(|tunnel| tunnel.status == Status::Active).map(Summary::slug).collect();
    if running.len() > 1 {
        bail!("say which tunnel: {}", running.join(", "));
    }
    Ok(tunnels.into_iter().max_by_key(Summary::precedence))
}

fn before(time: DateTime<Utc>, span: &Ttl) -> DateTime<Utc> {
    let seconds = span.duration().unwrap_or_default().as_secs() as i64;
    DateTime::from_timestamp((time.timestamp() - seconds).max(0), 0).unwrap_or_default()
}

/// With a `Z`, since a query would spoil a `+`.
fn in_query(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}
