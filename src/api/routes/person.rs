//! What a person who has logged in cannot ask Kubernetes: who they are, and how the install is.

use std::sync::Arc;

use axum::{Json, extract::State};
use k8s_openapi::api::core::v1::ConfigMap;

use crate::{
    api::{
        Api,
        auth::User,
        error::{Code, Result},
    },
    resource::InstallReport,
    wire::login::Identity,
};

pub async fn identity(State(api): State<Arc<Api>>, user: User) -> Result<Json<Identity>> {
    api.limits.requests.spend(&user.scope())?;
    match user {
        User::Person(person) => Ok(Json(person.identity)),
        User::Cluster(_) => Err(Code::InvalidToken.because("this route is for those who have logged in")),
    }
}

/// Null until a leader has written a report.
pub async fn install(State(api): State<Arc<Api>>, user: User) -> Result<Json<Option<InstallReport>>> {
    api.limits.requests.spend(&user.scope())?;
    let maps = kube::Api::<ConfigMap>::namespaced(api.client.clone(), InstallReport::NAMESPACE);
    let map = maps.get_opt(&InstallReport::config_map_name(&api.config.class)).await?;
    let report = map.and_then(|map| serde_json::from_str::<InstallReport>(map.data?.get(InstallReport::KEY)?).ok());
    // The rest is for those who work in the cluster.
    let for_owners =
        |report| InstallReport { held_back: None, leftovers: Vec::new(), routing_flags: Vec::new(), ..report };
    Ok(Json(report.map(for_owners)))
}
