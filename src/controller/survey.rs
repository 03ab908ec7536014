//! Compares Cloudflare with the Tunnels' status, in bulk.
//!
//! A listing may be stale or partial, so it repairs nothing. It casts doubt on a Tunnel, whose own
//! pass then reads afresh and repairs what is really wrong.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    backoff, install_report::Reporter, inventory::Inventory, outlook::Verdict, remote, sweep::Sweeper, term::Term,
};
use crate::{
    cloudflare::{self, Caller, ConnectorToken, Priority, Recovery, Rules, Session, TunnelId},
    resource::{Hostname, Tunnel, Uid},
};

/// Rules and tokens cannot be listed, so each survey reads those of a few Tunnels.
const INSPECTIONS_PER_SURVEY: usize = 5;

pub struct Surveyor<'a> {
    term: &'a Term,
    sweeper: Sweeper,
    failures: u32,
    /// Whether there may be Access applications to look at.
    list_apps: bool,
    last_inspected: Option<Uid>,
    /// Whether the token has yet to show that it works.
    token_in_doubt: bool,
    complaint: Option<String>,
    reporter: Reporter,
}

impl<'a> Surveyor<'a> {
    pub fn new(term: &'a Term) -> Self {
        Self {
            term,
            sweeper: Sweeper::default(),
            failures: 0,
            list_apps: true,
            last_inspected: None,
            token_in_doubt: true,
            complaint: None,
            reporter: Reporter::default(),
        }
    }

    pub async fn run(&mut self) {
        let operator = &self.term.operator;
        let interval = Duration::from_secs(operator.settings.drift_interval_sec.into());
        let mut token = operator.cloudflare.token().replacements();
        loop {
            let recovery = self.term.outlook.lock().error.as_ref().map(cloudflare::Error::recovery);
            let wait = match recovery {
                None => interval,
                Some(Recovery::Wait(pause)) => pause.max(Duration::from_secs(1)),
                Some(_) => backoff::after_fault(self.failures).min(interval),
            };
            self.token_in_doubt |= tokio::time::timeout(wait, token.changed()).await.is_ok();
            if let Some(inventory) = self.survey().await {
                let api = operator.cloudflare.session(Caller::install(Priority::Background));
                self.sweeper.sweep(operator, &api, &inventory).await;
                if let Err(error) = self.inspect_some(&api, &inventory).await {
                    tracing::debug!(%error, "an inspection was cut short");
                }
            }
        }
    }

    pub async fn survey(&mut self) -> Option<Inventory> {
        let Self { term, .. } = *self;
        let operator = &term.operator;
        let is_first = {
            let mut outlook = term.outlook.lock();
            self.list_apps |= std::mem::take(&mut outlook.uses_access);
            !outlook.surveyed
        };
        // Taken first: a Tunnel that is made during the listing may be missing from it.
        let tunnels = self.started_tunnels();
        self.list_apps |= tunnels.iter().any(|tunnel| tunnel.state().uses_access);
        let priority = if self.token_in_doubt { Priority::Foreground } else { Priority::Background };
        let api = operator.cloudflare.session(Caller::install(priority));
        let inventory = Inventory::take(operator, &api, self.list_apps).await;

        match &inventory {
            Ok(inventory) => {
                self.failures = 0;
                let refusal = inventory.access_error.as_ref().filter(|error| error.is_lasting());
                self.list_apps = !inventory.apps.is_empty() || (inventory.access_error.is_some() && refusal.is_none());
                // Access is optional, and so is the token's permission for it.
                let refusal = refusal.filter(|_| tunnels.iter().any(|tunnel| tunnel.state().uses_access));
                self.complaint = inventory.complaint.clone().or(refusal.map(ToString::to_string));
                tunnels.iter().for_each(|tunnel| self.judge(tunnel, inventory, is_first));
            }
            Err(error) => {
                self.failures += 1;
                tracing::warn!("{}", remote::problem(error));
            }
        }
        self.update_outlook(inventory.as_ref(), is_first);
        self.reporter.publish(operator, self.trouble()).await;
        inventory.ok()
    }

    fn started_tunnels(&self) -> Vec<Arc<Tunnel>> {
        let mut tunnels = self.term.operator.tunnels.ours();
        tunnels.retain(|tunnel| tunnel.state().tunnel_id.is_some() && tunnel.deleted_at().is_none());
        tunnels
    }

    fn judge(&self, tunnel: &Tunnel, inventory: &Inventory, is_first: bool) {
        let operator = &self.term.operator;
        let (status, comment) = (tunnel.state(), operator.install.record_comment(tunnel));
        let listed = inventory.tunnels.get(&tunnel.id()).filter(|id| Some(id.as_str()) == status.tunnel_id.as_deref());
        let records = inventory.records.get(&comment).into_iter().flatten();
        let served: BTreeSet<&Hostname> = records
            .filter(|(_, record)| listed.is_some_and(|id| record.serves(id)))
            .map(|(_, record)| &record.name)
            .collect();

        let as_reported = listed.is_some()
            && served == status.published_hostnames().collect()
            && inventory.bears_out_access(&comment, status);
        if is_first {
            // The others get no verdict, and so are read one by one.
            if as_reported && tunnel.is_observed() {
                self.term.verdicts.lock().insert(tunnel.id(), Verdict::Confirmed);
            }
        } else if !as_reported && self.was_listed_whole(tunnel, inventory) && self.is_unchanged(tunnel) {
            self.doubt(tunnel, None);
        }
    }

    fn was_listed_whole(&self, tunnel: &Tunnel, inventory: &Inventory) -> bool {
        let zone = |hostname: &Hostname| self.term.operator.cloudflare.known_zone(hostname);
        let is_listed = |hostname: &Hostname| zone(hostname).is_some_and(|zone| inventory.zones.contains(&zone.id));
        inventory.complete && tunnel.state().published_hostnames().all(is_listed)
    }

    /// A Tunnel that is in the middle of a change is expected to differ.
    fn is_unchanged(&self, tunnel: &Tunnel) -> bool {
        let now = self.term.operator.tunnels.get(&tunnel.id());
        now.is_some_and(|now| now.is_observed() && now.deleted_at().is_none() && now.status == tunnel.status)
    }

    fn doubt(&self, tunnel: &Tunnel, token: Option<ConnectorToken>) {
        tracing::info!(tunnel = tunnel.full_name(), "Cloudflare differs from its status");
        self.term.operator.metrics.drift.inc();
        self.term.verdicts.lock().insert(tunnel.id(), Verdict::Drifted { token });
        self.term.waker.wake_uid(&tunnel.id());
    }

    async fn inspect_some(&mut self, api: &Session<'_>, inventory: &Inventory) -> cloudflare::Result<()> {
        let mut tunnels = self.started_tunnels();
        tunnels.sort_by_key(|tunnel| (Some(tunnel.id()) <= self.last_inspected, tunnel.id()));
        let listed = tunnels.iter().filter_map(|tunnel| Some((tunnel, inventory.tunnels.get(&tunnel.id())?)));
        for (tunnel, id) in listed.take(INSPECTIONS_PER_SURVEY) {
            self.last_inspected = Some(tunnel.id());
            self.inspect(api, tunnel, id).await?;
        }
        Ok(())
    }

    async fn inspect(&self, api: &Session<'_>, tunnel: &Tunnel, id: &TunnelId) -> cloudflare::Result<()> {
        let rules = api.rules(id).await?.as_ref().map(Rules::hash);
        let token = api.connector_token(id).await?;
        let rotated = self.term.owned.stored_token(tunnel).is_some_and(|stored| stored.expose() != token.expose());
        if (rotated || rules != tunnel.state().rules_hash) && self.is_unchanged(tunnel) {
            self.doubt(tunnel, Some(token));
        }
        Ok(())
    }

    fn update_outlook(&mut self, outcome: Result<&Inventory, &cloudflare::Error>, is_first: bool) {
        let refused = outcome.is_err_and(cloudflare::Error::is_unauthorized);
        let works = outcome.is_ok_and(|inventory| !inventory.misses_a_zone);
        let mended = works && self.token_in_doubt;
        self.token_in_doubt = !works && (self.token_in_doubt || refused || outcome.is_ok());

        let mut outlook = self.term.outlook.lock();
        let concerns_all = is_first || mended || outlook.token_refusal().is_some() != refused;
        outlook.surveyed |= outcome.is_ok();
        outlook.mended_at = mended.then(Instant::now).or(outlook.mended_at);
        outlook.error = outcome.err().cloned();
        drop(outlook);

        self.term.operator.metrics.cloudflare_up.set(outcome.is_ok().into());
        if concerns_all {
            self.term.waker.wake_all();
        }
    }

    /// What the admin should know of Cloudflare, if anything.
    fn trouble(&self) -> Option<String> {
        // A check that yields its turn to real work says nothing about Cloudflare.
        let error =
            self.term.outlook.lock().error.clone().filter(|error| error.recovery() != Recovery::Wait(Duration::ZERO));
        error.map(|error| remote::problem(&error).message).or(self.complaint.clone())
    }
}
