//! Which zone a hostname is in.

use reqwest::Method;

use super::{Cloudflare, Error, Result, Session, error::Cause, known_zones::Zone};
use crate::resource::Hostname;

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
        client.zones.insert(domain.clone(), found.clone());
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
