//! What is assumed of the cache.

use anyhow::ensure;
use reqwest::Method;
use serde_json::json;

use super::{Report, api::Api};

pub async fn check(api: &Api, report: &mut Report) {
    let purge =
        api.ok(Method::POST, "/zones/{zone}/purge_cache", json!({"hosts": [api.hostname("a"), api.hostname("b")]}));
    if report.check("hostnames that have no record can be purged, several at once", purge).await.is_none() {
        return report.skip("the rest about the cache", "nothing could be purged");
    }
    let shows_permission = async {
        let permissions = &api.zone["permissions"];
        let listed = permissions.as_array().filter(|all| !all.is_empty());
        ensure!(listed.is_none_or(|all| all.contains(&json!("#cache_purge:edit"))), "it lists {permissions}");
        Ok(())
    };
    report.check("a zone that lists the token's permissions lists the one to purge", shows_permission).await;
}
