//! Which zone a hostname is in.

use reqwest::Method;
use serde::Deserialize;

use super::{Id, Result, Session};
use crate::resource::Hostname;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Zone {
    pub id: Id,
    pub name: Hostname,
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
            (_, id) => Ok(id.map(|id| Zone { id: id.clone(), name: config.base_domain.clone() })),
        }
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
