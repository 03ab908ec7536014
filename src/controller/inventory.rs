//! Everything in Cloudflare that bears this install's marks, from a few bulk listings.

use std::collections::{BTreeSet, HashMap};

use super::Operator;
use crate::{
    cloudflare::{self, App, Id, Record, Session, TunnelId},
    resource::{TunnelStatus, Uid},
};

#[derive(Default)]
pub struct Inventory {
    pub tunnels: HashMap<Uid, TunnelId>,
    /// By comment.
    pub records: HashMap<String, Vec<(Id, Record)>>,
    /// By name, which is the same mark as a record's comment.
    pub apps: HashMap<String, Vec<App>>,
    /// Why they could not be listed.
    pub access_error: Option<cloudflare::Error>,
    /// The zones that were listed.
    pub zones: BTreeSet<Id>,
    /// False if pages kept shifting. What is listed exists, but what is not may too.
    pub complete: bool,
    /// Whether a zone exists whose records could not be listed.
    pub misses_a_zone: bool,
    /// What the admin must mend before one of the domains can be used.
    pub complaint: Option<String>,
}

impl Inventory {
    pub async fn take(operator: &Operator, api: &Session<'_>, with_apps: bool) -> cloudflare::Result<Self> {
        let listing = api.tunnels_with_prefix(&operator.install.tunnel_prefix()).await?;
        let marked =
            listing.items.into_iter().filter_map(|tunnel| Some((operator.install.uid_in(&tunnel.name)?, tunnel.id)));
        let mut inventory = Self { tunnels: marked.collect(), complete: listing.complete, ..Self::default() };

        let prefix = operator.install.comment_prefix();
        for domain in operator.domains.names() {
            let listed = async {
                let Some(zone) = api.zone_of_domain(domain).await? else { return Ok(false) };
                inventory.add_zone(api, zone.id, &prefix).await.map(|()| true)
            };
            // One domain that the token cannot reach must not stop the checks of the others.
            let complaint = match listed.await {
                Ok(true) => continue,
                Ok(false) => format!("the account has no zone for {domain} that the API token can see"),
                Err(error) if error.is_lasting() => {
                    inventory.misses_a_zone = true;
                    format!("for {domain}, {error}")
                }
                Err(error) => return Err(error),
            };
            inventory.complaint.get_or_insert(complaint);
        }

        if with_apps {
            match api.apps().await {
                Ok(listing) => {
                    inventory.complete &= listing.complete;
                    for app in listing.items.into_iter().filter(|app| app.name.starts_with(&prefix)) {
                        inventory.apps.entry(app.name.clone()).or_default().push(app);
                    }
                }
                // Trouble with Access must not hold up the rest, which may be what closes a hostname.
                Err(error) => inventory.access_error = Some(error),
            }
        }
        Ok(inventory)
    }

    /// Whether the applications with this mark are those of the status, as far as can be seen.
    pub fn bears_out_access(&self, mark: &str, status: &TunnelStatus) -> bool {
        // Those of a Tunnel that uses none are the sweep's to remove.
        if self.access_error.is_some() || !status.uses_access {
            return true;
        }
        let apps = self.apps.get(mark).into_iter().flatten();
        let listed = apps.map(|app| (app.domain.as_str(), &app.aud, app.policies.hash()));
        let reported = status.access.iter().flat_map(|access| {
            access.audiences.iter().map(|(name, aud)| (name.as_str(), aud, access.policy_hash.clone()))
        });
        listed.collect::<BTreeSet<_>>() == reported.collect()
    }

    async fn add_zone(&mut self, api: &Session<'_>, zone: Id, prefix: &str) -> cloudflare::Result<()> {
        if self.zones.contains(&zone) {
            return Ok(());
        }
        let listing = api.records_with_comment_prefix(&zone, prefix).await?;
        self.complete &= listing.complete;
        for record in listing.items {
            if let Some(comment) = record.comment.clone().filter(|comment| comment.starts_with(prefix)) {
                self.records.entry(comment).or_default().push((zone.clone(), record));
            }
        }
        self.zones.insert(zone);
        Ok(())
    }
}
