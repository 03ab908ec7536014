//! Whether a Service has a pod to send visitors to.

use k8s_openapi::api::{
    core::v1::Service,
    discovery::v1::{Endpoint, EndpointSlice},
};
use kube::{Api, Client, api::ListParams};

use crate::controller::messages::Services;

/// The name of the first of these Services that has no ready pod.
pub async fn first_unready(client: &Client, services: &Services) -> kube::Result<Option<String>> {
    for host in services {
        let Some((name, namespace)) = host.strip_suffix(".svc").and_then(|rest| rest.split_once('.')) else { continue };
        let of_service = ListParams::default().labels(&format!("kubernetes.io/service-name={name}"));
        let slices = Api::<EndpointSlice>::namespaced(client.clone(), namespace).list(&of_service).await?;
        if !slices.iter().flat_map(|slice| &slice.endpoints).any(is_ready)
            && !is_external(client, namespace, name).await?
        {
            return Ok(Some(name.into()));
        }
    }
    Ok(None)
}

fn is_ready(endpoint: &Endpoint) -> bool {
    endpoint.conditions.as_ref().and_then(|conditions| conditions.ready) != Some(false)
}

async fn is_external(client: &Client, namespace: &str, name: &str) -> kube::Result<bool> {
    let named = ListParams::default().fields(&format!("metadata.name={name}"));
    let found = Api::<Service>::namespaced(client.clone(), namespace).list(&named).await?;
    Ok(found.iter().flat_map(|service| &service.spec).any(|spec| spec.external_name.is_some()))
}
