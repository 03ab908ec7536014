//! Publishes the health of the install in a ConfigMap, for `kubectl tunnel doctor`.

use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, api::Patch};
use serde_json::json;
use tokio::sync::watch;

use super::operator::Operator;
use crate::{
    cluster::{describe, patch_params},
    controller::engine::Health,
    resource::{InstallReport, Reason, Tunnel},
};

/// How often the Tunnels are checked for problems that an admin must fix.
const INTERVAL: Duration = Duration::from_secs(2);

/// Writes the report whenever it changes. `on_attempt` is called after each attempt, even a failed one.
pub async fn run(operator: &Operator, mut health: watch::Receiver<Option<Health>>, on_attempt: impl Fn()) {
    let mut published: Option<InstallReport> = None;
    loop {
        let report = health.borrow_and_update().clone().map(|health| report(operator, health));
        if let Some(report) = report.filter(|report| published.as_ref() != Some(report)) {
            if let Some(error) = &report.cloudflare_error {
                tracing::error!(
                    "check CLOUDFLARE_API_TOKEN, CLOUDFLARE_ACCOUNT_ID and CLOUDFLARE_BASE_DOMAIN: {error}"
                );
            }
            for trouble in report.held_back.iter().chain(&report.zone_error) {
                tracing::error!("{trouble}");
            }
            match write(operator, &report).await {
                Ok(()) => published = Some(report),
                // Without the chart there is nowhere to publish it.
                Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => published = Some(report),
                Err(error) => tracing::warn!(error = describe(&error), "cannot publish the install's report"),
            }
            on_attempt();
        }
        if let Ok(Err(_)) = tokio::time::timeout(INTERVAL, health.changed()).await {
            // The engine has ended.
            return;
        }
    }
}

fn report(operator: &Operator, health: Health) -> InstallReport {
    let config = &operator.config;
    // Everyone may read the report, so it names no Tunnel.
    let count_with = |reason: Reason| {
        let has_reason = |tunnel: &Tunnel| {
            let status = tunnel.status_or_empty();
            let is_served_here =
                config.serves(tunnel) || (status.served_by.is_some() && status.served_by == config.release());
            is_served_here && status.conditions.iter().any(|condition| condition.reason == reason)
        };
        operator.tunnels.store().state_filter(has_reason).len()
    };
    let refused = count_with(Reason::CloudflareUnauthorized);
    // A token that may read and not write passes every resync, so only the Tunnels' conditions show the problem.
    let token_error = (refused > 0).then(|| format!("Cloudflare refuses the API token for {refused} of the Tunnels"));
    let count = count_with(Reason::ChangeNotConfirmed);
    let harm = format!(
        "a change of the settings would open or take down {count} of the Tunnels, whose Degraded condition says how"
    );
    let orphans = (health.orphans > 0).then(|| {
        format!(
            "{} tunnels, records or logins of Tunnels that are gone: wait for the sweep, with sweep.mode=delete",
            health.orphans
        )
    });
    let wildcard =
        health.has_standing_wildcard.then(|| "the standing wildcard record: set standingWildcard=false".into());
    InstallReport {
        version: env!("CARGO_PKG_VERSION").into(),
        base_domain: config.domains.base.clone(),
        zone: health.zone,
        max_active_tunnels: config.settings.max_active_tunnels as usize,
        cloudflare_error: health.trouble.or(token_error),
        zone_error: health.dormant,
        admits_guests: health.admits_guests,
        may_purge: if count_with(Reason::PurgeRefused) > 0 { Some(false) } else { health.may_purge },
        leftovers: orphans.into_iter().chain(wildcard).collect(),
        routing_flags: config.settings.public_flags(),
        held_back: (count > 0 && !config.is_confirmed()).then(|| config.held_back(&harm).message),
    }
}

async fn write(operator: &Operator, report: &InstallReport) -> kube::Result<()> {
    let config_maps: Api<ConfigMap> = Api::namespaced(operator.client.clone(), InstallReport::NAMESPACE);
    let name = InstallReport::config_map_name(&operator.config.settings.class_name);
    let text = json!(report).to_string();
    // The last leader has usually written the same report.
    if config_maps.get(&name).await?.data.unwrap_or_default().get(InstallReport::KEY) != Some(&text) {
        config_maps.patch(&name, &patch_params(), &Patch::Merge(json!({"data": {InstallReport::KEY: text}}))).await?;
    }
    Ok(())
}
