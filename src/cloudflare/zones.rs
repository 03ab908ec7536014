//! Which zone a hostname is in.

use std::{collections::BTreeMap, str::FromStr, time::Duration};

use parking_lot::Mutex;
use reqwest::Method;
use serde::Deserialize;
use tokio::time::Instant;

use super::{Cloudflare, Error, Result, Session, error::Cause};
use crate::resource::Hostname;

/// How long a domain with no zone is left alone before it is looked up again.
const ABSENCE_LASTS: Duration = Duration::from_secs(30);

/// The id of an account or a zone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
pub struct Id(String);

#[derive(Debug, thiserror::Error)]
#[error("expected the 32 hex digits that Cloudflare's dashboard shows on the domain's Overview page")]
pub struct InvalidId;

impl Id {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Id {
    type Err = InvalidId;

    fn from_str(text: &str) -> std::result::Result<Self, InvalidId> {
        let valid = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if valid { Ok(Self(text.to_ascii_lowercase())) } else { Err(InvalidId) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Zone {
    pub id: Id,
    pub name: Hostname,
}

/// The answers so far, by the name that was asked about.
#[derive(Default)]
pub(super) struct KnownZones(Mutex<BTreeMap<Hostname, (Option<Zone>, Instant)>>);

impl KnownZones {
    fn get(&self, domain: &Hostname) -> Option<Option<Zone>> {
        let mut known = self.0.lock();
        known.retain(|_, (zone, asked_at)| zone.is_some() || asked_at.elapsed() < ABSENCE_LASTS);
        known.get(domain).map(|(zone, _)| zone.clone())
    }

    fn holding(&self, hostname: &Hostname) -> Option<Zone> {
        let known = self.0.lock();
        let zones = known.values().filter_map(|(zone, _)| zone.as_ref());
        zones.filter(|zone| hostname.is_within(&zone.name)).max_by_key(|zone| zone.name.as_str().len()).cloned()
    }
}

impl Cloudflare {
    /// Makes no call.
    pub fn known_zone(&self, hostname: &Hostname) -> Option<Zone> {
        self.zones.holding(hostname)
    }
}

impl Session<'_> {
    /// The zone of a domain that the admin named. It may be a subdomain with a zone of its own, so
    /// Cloudflare is asked, once, even if a zone above it is known.
    pub async fn zone_of_domain(&self, domain: &Hostname) -> Result<Option<Zone>> {
        let Self { client, .. } = self;
        if let Some(answer) = client.zones.get(domain) {
            return Ok(answer);
        }
        let configured = client.config.base_zone.as_ref().filter(|_| domain.is_within(&client.config.base_domain));
        let found = match (self.look_up_zone(domain).await, configured) {
            (Ok(Some(zone)), _) => Some(zone),
            (Err(error), _) if configured.is_none() || !error.is_unauthorized() => return Err(error),
            // The token cannot read zones. The base domain stands in for the zone's own name.
            (_, id) => id.map(|id| Zone { id: id.clone(), name: client.config.base_domain.clone() }),
        };
        client.zones.0.lock().insert(domain.clone(), (found.clone(), Instant::now()));
        Ok(found)
    }

    /// Costs no call if the hostname is in a zone that is already known.
    pub async fn zone_of(&self, hostname: &Hostname) -> Result<Option<Zone>> {
        match self.client.zones.holding(hostname) {
            Some(zone) => Ok(Some(zone)),
            None => self.zone_of_domain(hostname).await,
        }
    }

    /// For a hostname that is known to have a record, where no zone cannot mean no record.
    pub async fn require_zone(&self, hostname: &Hostname) -> Result<Zone> {
        let missing = || Error { operation: "look up a zone", cause: Cause::NoZone(hostname.clone()) };
        self.zone_of(hostname).await?.ok_or_else(missing)
    }

    async fn look_up_zone(&self, domain: &Hostname) -> Result<Option<Zone>> {
        let account = self.client.config.account.as_str();
        for name in std::iter::successors(Some(domain.clone()), Hostname::parent).filter(|name| !name.is_wildcard()) {
            let request =
                self.request(Method::GET, &["zones"]).query(&[("name", name.as_str()), ("account.id", account)]);
            let zones: Vec<Zone> = self.call("look up a zone", request).await?;
            if let Some(zone) = zones.into_iter().find(|zone| zone.name == name) {
                return Ok(Some(zone));
            }
        }
        Ok(None)
    }
}
