//! Everything in Cloudflare that bears this install's marks, from a few bulk listings.

use std::collections::{BTreeSet, HashMap};

use super::Operator;
use crate::{
    cloudflare::{self, App, Id, Record, Recovery, Session, TunnelId},
    resource::Uid,
};

#[derive(Default)]
pub struct Inventory {
    pub tunnels: HashMap<Uid, TunnelId>,
    /// By comment.
    pub records: HashMap<String, Vec<(Id, Record)>>,
    /// By name, which is the same mark as a record's comment. None if they were not listed.
    pub apps: Option<HashMap<String, Vec<App>>>,
    /// The zones that were listed.
    pub zones: BTreeSet<Id>,
    /// False if pages kept shifting. What is listed exists, but what is not may too.
    pub complete: bool,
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
                Err(error) if is_lasting(&error) => format!("for {domain}, {error}"),
                Err(error) => return Err(error),
            };
            inventory.complaint.get_or_insert(complaint);
        }

        if with_apps {
            match api.apps().await {
                Ok(listing) => {
                    inventory.complete &= listing.complete;
                    let apps = inventory.apps.insert(HashMap::new());
                    for app in listing.items.into_iter().filter(|app| app.name.starts_with(&prefix)) {
                        apps.entry(app.name.clone()).or_default().push(app);
                    }
                }
                // Access is optional, and so is the token's permission for it.
                Err(error) if is_lasting(&error) || error.is_gone() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(inventory)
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

fn is_lasting(error: &cloudflare::Error) -> bool {
    matches!(error.recovery(), Recovery::FixToken | Recovery::GiveUp)
}
