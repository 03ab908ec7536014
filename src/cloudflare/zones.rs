//! Finds the zone that a hostname is in, and whether that zone serves traffic.

use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;

use super::{
    Id, Resolution, Result, Session,
    lenient::{dns_name, or_default},
};
use crate::resource::Hostname;

/// A free zone that was made before this day holds five times as many records.
const FREE_QUOTA_LOWERED_ON: &str = "2024-09-01";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "ZoneReply")]
pub struct Zone {
    pub id: Id,
    pub name: Hostname,
    /// None if the zone serves traffic, or if the token may not read the zone.
    pub dormancy: Option<Dormancy>,
    /// The zone's authoritative name servers. Empty if the token may not read the zone.
    pub name_servers: Vec<String>,
    /// How many records its plan allows. None if the plan is not known, or sets no fixed number.
    pub record_quota: Option<usize>,
    /// Whether the token may purge its cache. None if Cloudflare does not say.
    pub may_purge: Option<bool>,
}

/// Why a zone's records send no traffic to a tunnel, although Cloudflare accepts them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dormancy {
    /// The domain's registrar does not list Cloudflare's name servers.
    Pending,
    Paused,
    /// Another provider hosts the zone's DNS, and must point each hostname at Cloudflare.
    Partial,
}

/// A zone as Cloudflare's API returns it.
#[derive(Deserialize)]
struct ZoneReply {
    id: Id,
    #[serde(deserialize_with = "dns_name")]
    name: Hostname,
    status: Option<String>,
    paused: Option<bool>,
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    name_servers: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    original_name_servers: Vec<String>,
    #[serde(default)]
    plan: Value,
    #[serde(default, deserialize_with = "or_default")]
    created_on: String,
    #[serde(default, deserialize_with = "or_default")]
    permissions: Vec<String>,
}

impl From<ZoneReply> for Zone {
    fn from(zone: ZoneReply) -> Self {
        let is_partial = zone.kind.as_deref() == Some("partial");
        let dormancy = match zone.status.as_deref() {
            Some("initializing" | "pending" | "moved") => Some(Dormancy::Pending),
            _ if zone.paused == Some(true) => Some(Dormancy::Paused),
            _ => is_partial.then_some(Dormancy::Partial),
        };
        let name_servers = if is_partial { zone.original_name_servers } else { zone.name_servers };
        let record_quota = match zone.plan["legacy_id"].as_str() {
            Some("free") if *zone.created_on < *FREE_QUOTA_LOWERED_ON => Some(1000),
            Some("free") => Some(200),
            Some("pro" | "business") => Some(3500),
            _ => None,
        };
        let may_purge = if zone.permissions.is_empty() {
            None
        } else {
            Some(zone.permissions.iter().any(|permission| permission == "#cache_purge:edit"))
        };
        Self { id: zone.id, name: zone.name, dormancy, name_servers, record_quota, may_purge }
    }
}

impl Session<'_> {
    /// The closest zone at or above a name that the token can see.
    pub async fn find_zone(&self, domain: &Hostname) -> Result<Option<Zone>> {
        let config = &self.client.config;
        let configured = config.base_zone.as_ref().filter(|_| domain.is_within(&config.base_domain));
        match (self.look_up_zone(domain).await, configured) {
            (Ok(Some(zone)), _) => Ok(Some(zone)),
            (Err(error), _) if configured.is_none() || !error.is_unauthorized() => Err(error),
            // The token cannot read zones. The base domain stands in for the zone's own name.
            (_, id) => Ok(id.map(|id| Zone {
                id: id.clone(),
                name: config.base_domain.clone(),
                dormancy: None,
                name_servers: Vec::new(),
                record_quota: None,
                may_purge: None,
            })),
        }
    }

    /// Queries the zone's name servers. This is not an API call, so it does not use the rate-limit budget.
    pub async fn resolve(&self, zone: &Zone, name: &Hostname) -> Resolution {
        self.client.name_servers.resolve(&zone.name_servers, &zone.name, name).await
    }

    async fn look_up_zone(&self, domain: &Hostname) -> Result<Option<Zone>> {
        let account = self.client.config.account.as_str();
        for name in domain.self_and_parents().filter(|name| !name.is_wildcard()) {
            // Cloudflare keeps an international name in Unicode, and does not say which form it looks for.
            let unicode = Some(idna::domain_to_unicode(name.as_str()).0).filter(|unicode| !unicode.is_ascii());
            for spelling in unicode.as_deref().into_iter().chain([name.as_str()]) {
                let request =
                    self.request(Method::GET, &["zones"]).query(&[("name", spelling), ("account.id", account)]);
                let zones: Vec<Zone> = self.call("look up a zone", request).await?;
                if let Some(zone) = zones.into_iter().find(|zone| zone.name == name) {
                    return Ok(Some(zone));
                }
            }
        }
        Ok(None)
    }
}
