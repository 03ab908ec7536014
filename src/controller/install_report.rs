//! What the leader says of the install, for `kubectl tunnel doctor`.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, api::Patch};
use serde_json::json;

use super::{Operator, patch_params};
use crate::{cluster::describe, resource::InstallReport};

#[derive(Default)]
pub struct Reporter {
    published: Option<InstallReport>,
}

impl Reporter {
    /// Writes only if the report has changed.
    pub async fn publish(&mut self, operator: &Operator, cloudflare_error: Option<String>) {
        let report = InstallReport {
            version: env!("CARGO_PKG_VERSION").into(),
            base_domain: operator.domains.base.clone(),
            zone: operator.cloudflare.known_zone(&operator.domains.base).map(|zone| zone.name),
            max_active_tunnels: operator.settings.max_active_tunnels as usize,
            cloudflare_error,
        };
        if self.published.as_ref() == Some(&report) {
            return;
        }
        if let Some(error) = &report.cloudflare_error {
            tracing::error!("check CLOUDFLARE_API_TOKEN, CLOUDFLARE_ACCOUNT_ID and CLOUDFLARE_BASE_DOMAIN: {error}");
        }
        match write(operator, &report).await {
            Ok(()) => self.published = Some(report),
            // Without the chart there is nowhere to publish it.
            Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => self.published = Some(report),
            Err(error) => tracing::warn!(error = describe(&error), "cannot publish the install's report"),
        }
    }
}

async fn write(operator: &Operator, report: &InstallReport) -> kube::Result<()> {
    let maps: Api<ConfigMap> = Api::namespaced(operator.client.clone(), InstallReport::NAMESPACE);
    let (name, text) = (InstallReport::config_map_name(&operator.settings.class_name), json!(report).to_string());
    // The last leader has usually said the same.
    if maps.get(&name).await?.data.unwrap_or_default().get(InstallReport::KEY) != Some(&text) {
        maps.patch(&name, &patch_params(), &Patch::Merge(json!({"data": {InstallReport::KEY: text}}))).await?;
    }
    Ok(())
}
