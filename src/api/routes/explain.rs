//! Follows a URL through its record, its tunnel and its pods, and has a router follow it from there.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{Json, body::Body, extract::State};
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use url::Url;

use crate::{
    api::{
        Api,
        auth::{Reader, ScopeQuery, TrafficScope},
        error::{Code, Error, Result},
        input,
    },
    cluster::routers::{ask_router, pod_address, pod_client, router_token, router_url},
    resource::{ConditionType, Hostname, Tunnel, label},
    wire::{Check, Finding, Question},
};

const MAX_BODY_BYTES: usize = 32 << 10;
/// A router takes a few seconds over a backend that does not answer.
const ROUTER_PATIENCE: Duration = Duration::from_secs(8);
const SEE_RUNBOOK: &str = "The runbook has a section for each reason.";

/// Follow a URL to its backend
///
/// The backend gets a connection, and no request. At another namespace's Gateway, your namespace must have a route
/// at the URL's hostname.
#[utoipa::path(post, path = "/v1/explain", params(ScopeQuery), request_body = Question, responses((status = OK, body = [Check])))]
pub async fn explain(State(api): State<Arc<Api>>, reader: Reader, body: Body) -> Result<Json<Vec<Check>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    let (body, reservation) = api.bodies.admit(reader.rate_limit_key(), body)?;
    let question: Question = input::json_within(MAX_BODY_BYTES, body).await?;
    drop(reservation);
    let hostname = Url::parse(&question.url).ok().and_then(|url| url.host_str()?.parse::<Hostname>().ok());
    let hostname = hostname.ok_or_else(|| Error::invalid("url", "expected a URL with a hostname"))?;
    let (tunnel, held_name) = api.holder_of(&hostname).ok_or_else(Error::not_found)?;
    let traffic_scope = reader.traffic_scope(&api, &tunnel).await?;

    let mut checks = vec![record(&tunnel, &held_name).of("record"), published(&tunnel).of("tunnel")];
    if tunnel.spec.local.is_some() {
        return Ok(Json(checks));
    }
    let ready = ready_pods(&api, &tunnel).await?;
    checks.push(pods(&tunnel, ready.len()).of("pods"));
    let from_router = match ready.first() {
        Some(&pod) => follow_in_router(&api, &tunnel, pod, &question, &traffic_scope).await?,
        None => None,
    };
    match (from_router, traffic_scope) {
        (Some(from_router), _) => checks.extend(from_router),
        (None, TrafficScope::All) => checks.push(Finding::Skipped.of("rule")),
        // Only a router can tell that the hostname is this namespace's.
        (None, TrafficScope::RoutesOf(_)) => return Err(Error::not_found()),
    }
    Ok(Json(checks))
}

fn record(tunnel: &Tunnel, name: &Hostname) -> Finding {
    let status = tunnel.status_or_empty();
    let problem = status.hostname(name).and_then(|hostname| hostname.problem());
    match problem.filter(|problem| !problem.reason.is_about_routes()) {
        Some(problem) => Finding::failed(format!("{}: {problem}", problem.reason.as_str()), SEE_RUNBOOK),
        None if status.publishes(name) => Finding::ok(format!("{name} points at the tunnel")),
        None => Finding::failed(format!("the operator has made no record for {name}"), "Wait, or see the next check."),
    }
}

fn published(tunnel: &Tunnel) -> Finding {
    let status = tunnel.status_or_empty();
    let name = format!("{}/{}", tunnel.namespace_name(), tunnel.metadata.name.as_deref().unwrap_or_default());
    match status.tunnel_id.is_some() && status.rules_hash.is_some() {
        _ if tunnel.deleted_at().is_some() => Finding::failed(format!("Tunnel {name} is stopping"), SEE_RUNBOOK),
        true => Finding::ok(format!("Cloudflare has the tunnel of Tunnel {name}")),
        false => Finding::failed(format!("Tunnel {name}: {}", why_not(tunnel, ConditionType::Published)), SEE_RUNBOOK),
    }
}

fn pods(tunnel: &Tunnel, ready: usize) -> Finding {
    if ready > 0 {
        return Finding::ok(format!("ready and connected to Cloudflare: {ready}"));
    }
    let why = why_not(tunnel, ConditionType::ConnectorReady);
    Finding::failed(format!("no cloudflared pod is ready, so visitors get 530: {why}"), SEE_RUNBOOK)
}

fn why_not(tunnel: &Tunnel, kind: ConditionType) -> String {
    let unmet = tunnel.status_or_empty().condition(kind).filter(|condition| condition.status != "True");
    unmet.map_or("the operator has yet to say why".into(), |it| format!("{}: {}", it.reason, it.message))
}

async fn ready_pods(api: &Api, tunnel: &Tunnel) -> Result<Vec<IpAddr>> {
    let selector = format!("{}={}", label::TUNNEL, tunnel.metadata.name.as_deref().unwrap_or_default());
    let pods = kube::Api::<Pod>::namespaced(api.client.clone(), tunnel.namespace_name());
    let is_ready = |pod: &&Pod| {
        let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
        pod.metadata.deletion_timestamp.is_none() && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
    };
    Ok(pods
        .list(&ListParams::default().labels(&selector))
        .await?
        .iter()
        .filter(is_ready)
        .filter_map(pod_address)
        .collect())
}

/// None if the Tunnel has no router, or if the hostname is not the caller's.
async fn follow_in_router(
    api: &Api,
    tunnel: &Tunnel,
    pod: IpAddr,
    question: &Question,
    traffic_scope: &TrafficScope<'_>,
) -> Result<Option<Vec<Check>>> {
    let Some(token) = router_token(&api.client, tunnel).await? else { return Ok(None) };
    let query = match traffic_scope {
        TrafficScope::All => String::new(),
        TrafficScope::RoutesOf(namespace) => {
            url::form_urlencoded::Serializer::new(String::new()).append_pair("namespace", namespace).finish()
        }
    };
    let url = format!("{}?{query}", router_url(pod, Question::PATH));
    let answer = async { ask_router(pod_client(ROUTER_PATIENCE)?.post(url).bearer_auth(token).json(question)).await };
    answer.await.map_err(|error| Code::ServiceUnavailable.because(format!("the router does not answer: {error:#}")))
}
