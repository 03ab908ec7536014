//! Calls to the admin port of a Tunnel's routers.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::Context;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::{Api, Client};
use serde::de::DeserializeOwned;

use crate::{
    net::body_within,
    resource::{RouterSpec, Tunnel, secret_key},
    table::Table,
};

const MAX_REPLY_BYTES: usize = 4 << 20;

/// A client for pods, which are reached directly and have no say in where a request goes.
pub fn pod_client(timeout: Duration) -> reqwest::Result<reqwest::Client> {
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.tls_certs_only([]).pool_max_idle_per_host(0).timeout(timeout).build()
}

/// The address of a pod that may be called. That of a pod which has ended may be another's by now.
pub fn pod_address(pod: &Pod) -> Option<IpAddr> {
    let (spec, status) = (pod.spec.as_ref()?, pod.status.as_ref()?);
    let is_its_own = status.phase.as_deref() == Some("Running") && spec.host_network != Some(true);
    status.pod_ip.as_ref().filter(|_| is_its_own)?.parse().ok()
}

/// The token that a Tunnel's routers ask for. None if the Tunnel has no router.
pub async fn router_token(client: &Client, tunnel: &Tunnel) -> kube::Result<Option<String>> {
    let secrets = Api::<Secret>::namespaced(client.clone(), tunnel.namespace_name());
    let secret = secrets.get_opt(&tunnel.router_name()).await?;
    Ok(secret.and_then(|secret| Some(secret_key::read(&secret, Table::TOKEN_KEY)?.into())))
}

pub fn router_url(pod: IpAddr, path: &str) -> String {
    format!("http://{}{path}", SocketAddr::new(pod, RouterSpec::ADMIN_PORT))
}

/// None if the router answers 404.
pub async fn ask_router<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> anyhow::Result<Option<T>> {
    let reply = request.send().await?;
    if reply.status() == http::StatusCode::NOT_FOUND {
        return Ok(None);
    }
    let body = body_within(MAX_REPLY_BYTES, &mut reply.error_for_status()?).await?;
    Ok(Some(serde_json::from_slice(&body.context("the reply is too large")?)?))
}
