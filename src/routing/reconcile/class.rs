//! Creates the GatewayClass if the Gateway API was installed after the chart.

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::rbac::v1::ClusterRole;
use kube::{
    Api, Resource, ResourceExt,
    api::{ListParams, PostParams},
    core::Request,
};
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::sleep;

use super::Context;
use crate::{
    cluster::describe,
    routing::{
        from_gateway::{ClassSpec, Object},
        model::API_GROUP,
    },
};

const RETRY_INTERVAL: Duration = Duration::from_secs(3);

/// Waits for the Gateway API to be installed, and then retries until the class exists.
pub async fn ensure(context: Arc<Context>, has_gateway_api: impl Future<Output = ()>) {
    let Some(name) = context.config.settings.gateway_class.as_deref().filter(|name| !name.is_empty()) else { return };
    has_gateway_api.await;
    while let Err(error) = try_create(&context, name).await {
        match &error {
            // The class has been created since it was listed.
            kube::Error::Api(status) if status.code == 409 => return,
            _ => tracing::warn!(name, error = describe(&error), "cannot make the GatewayClass"),
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// The class gets Helm's labels and annotations, so that the next upgrade adopts it. The chart's ClusterRole owns the
/// class, so that an uninstall before then removes it.
async fn try_create(context: &Context, name: &str) -> kube::Result<()> {
    let (config, client) = (&context.config, &context.client);
    let by_name = ListParams::default().fields(&format!("metadata.name={name}"));
    let existing = Api::<Object<ClassSpec>>::all(client.clone()).list_metadata(&by_name).await?;
    if !existing.items.is_empty() {
        return Ok(());
    }
    let mut metadata = json!({"name": name});
    if let Some(release) = &config.settings.release_name {
        let role = config.settings.cluster_wide_name();
        let owner = Api::<ClusterRole>::all(client.clone()).get_metadata(&role).await?;
        let reference = json!({
            "apiVersion": ClusterRole::api_version(&()),
            "kind": "ClusterRole",
            "name": role,
            "uid": owner.uid(),
        });
        metadata["ownerReferences"] = json!([reference]);
        metadata["labels"] = json!({"app.kubernetes.io/managed-by": "Helm"});
        metadata["annotations"] =
            json!({"meta.helm.sh/release-name": release, "meta.helm.sh/release-namespace": config.namespace});
    }
    let class = json!({
        "apiVersion": format!("{API_GROUP}/v1"),
        "kind": "GatewayClass",
        "metadata": metadata,
        "spec": {"controllerName": context.state.lock().controller_name()},
    });
    let request =
        Request::new(Object::<ClassSpec>::url_path(&(), None)).create(&PostParams::default(), class.to_string().into());
    client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await?;
    Ok(())
}
