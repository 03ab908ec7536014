//! The routes that upload a tunnel's telemetry, and that read back its metrics and request log.

use std::sync::Arc;

use axum::{Json, body::Body, extract::State};
use chrono::Utc;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{DONE, Done, list::is_active};
use crate::{
    api::{
        Api,
        auth::{Holder, Reader, ScopeQuery, TrafficScope},
        error::{Error, Result},
        input::{self, Query, TunnelId},
        lookup::scope_of,
    },
    resource::Hostname,
    store::{Page, log_of_namespace},
    wire::{Activity, Batch, LoggedRequest, Point, Snapshot},
};

const DEFAULT_PAGE: usize = 200;

/// Upload telemetry
///
/// It takes the tunnel's run token or its owner's token. One value out of bounds refuses the batch.
#[utoipa::path(post, path = "/v1/tunnels/{id}/telemetry", params(("id" = String, Path)), request_body = Batch, responses((status = OK, body = Done)))]
pub async fn upload(State(api): State<Arc<Api>>, Holder(tunnel): Holder, body: Body) -> Result<Json<Done>> {
    api.limits.uploads.spend(&scope_of(&tunnel))?;
    let (body, _reservation) = api.bodies.admit(scope_of(&tunnel), body)?;
    let batch: Batch = input::json(body).await?;
    if batch.requests.len() > Batch::MAX_REQUESTS {
        return Err(Error::invalid("requests", &format!("expected at most {}", Batch::MAX_REQUESTS)));
    }
    if batch.metrics.ttl.is_none() || batch.metrics.bytes.is_none() {
        return Err(Error::invalid("metrics", "ttl and bytes cannot be null"));
    }
    api.store.ingest(tunnel.id().as_str(), &batch, Utc::now()).await?;
    Ok(DONE)
}

/// The last report of each of your active and stopping tunnels that has made one
#[utoipa::path(get, path = "/v1/tunnels/telemetry", params(ScopeQuery), responses((status = OK, body = [Snapshot])))]
pub async fn snapshots(State(api): State<Arc<Api>>, reader: Reader) -> Result<Json<Vec<Snapshot>>> {
    api.limits.polls.spend(&reader.rate_limit_key())?;
    let mut snapshots = Vec::new();
    for tunnel in reader.list(&api, false).await?.into_iter().filter(is_active) {
        snapshots.extend(api.store.snapshot(&tunnel.id).await?);
    }
    Ok(Json(snapshots))
}

/// Each of your live tunnels, with its traffic in the last minute
#[utoipa::path(get, path = "/v1/activity", params(ScopeQuery), responses((status = OK, body = [Activity])))]
pub async fn activity(State(api): State<Arc<Api>>, reader: Reader) -> Result<Json<Vec<Activity>>> {
    api.limits.polls.spend(&reader.rate_limit_key())?;
    let mut activity = Vec::new();
    for tunnel in reader.list(&api, false).await? {
        let last_minute = api.store.last_minute(&tunnel.id, Utc::now()).await?;
        activity.push(Activity { last_minute, tunnel });
    }
    Ok(Json(activity))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct MetricsQuery {
    /// Inclusive.
    #[param(value_type = String, format = DateTime)]
    from: Option<String>,
    /// Inclusive, and not before `from`.
    #[param(value_type = String, format = DateTime)]
    to: Option<String>,
}

/// A tunnel's metrics over time, oldest first
///
/// A reply has at most 5,000 points. For more, ask again from just after the last.
#[utoipa::path(get, path = "/v1/tunnels/{id}/metrics", params(("id" = String, Path), MetricsQuery, ScopeQuery), responses((status = OK, body = [Point])))]
pub async fn metrics(
    State(api): State<Arc<Api>>,
    reader: Reader,
    id: TunnelId,
    Query(query): Query<MetricsQuery>,
) -> Result<Json<Vec<Point>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    let from = input::time("from", query.from.as_deref())?;
    let to = input::time("to", query.to.as_deref())?;
    if from > to {
        return Err(Error::invalid("from", "it must not be after `to`"));
    }
    let tunnel = reader.find(&api, &id.0).await?;
    Ok(Json(api.store.points(&tunnel.id, from, to, Utc::now()).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RequestsQuery {
    /// An `ingestedAt`, exclusive.
    #[param(format = DateTime)]
    after: Option<String>,
    /// From 1 to 500. The default is 200.
    #[param(value_type = Option<u32>)]
    limit: Option<String>,
    /// `true` or `1` gives the last page in place of the first.
    newest: Option<String>,
}

impl RequestsQuery {
    fn page(&self) -> Result<Page<'static>> {
        let after = self.after.as_deref().filter(|after| !after.is_empty());
        Ok(Page {
            after: after.map(|after| input::time("after", Some(after))).transpose()?,
            limit: input::page_size(self.limit.as_deref(), DEFAULT_PAGE, LoggedRequest::MAX_PAGE),
            newest: input::is_on(self.newest.as_deref()),
            path_prefix: "",
        })
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct HostnameFilter {
    /// Only the requests to this one of the tunnel's hostnames.
    hostname: Option<String>,
}

fn parse_hostname(text: &str) -> Result<Hostname> {
    text.parse::<Hostname>().map_err(|error| Error::invalid("hostname", &error.to_string()))
}

/// A tunnel's request log, oldest first
#[utoipa::path(get, path = "/v1/tunnels/{id}/requests", params(("id" = String, Path), HostnameFilter, RequestsQuery, ScopeQuery), responses((status = OK, body = [LoggedRequest])))]
pub async fn requests(
    State(api): State<Arc<Api>>,
    reader: Reader,
    id: TunnelId,
    Query(HostnameFilter { hostname }): Query<HostnameFilter>,
    Query(query): Query<RequestsQuery>,
) -> Result<Json<Vec<LoggedRequest>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    let page = query.page()?;
    let hostname = hostname.as_deref().map(parse_hostname).transpose()?;
    let tunnel = reader.find(&api, &id.0).await?;
    let path_prefix = hostname.map(|hostname| tunnel.log_prefix(&hostname)).unwrap_or_default();
    Ok(Json(api.store.requests(&tunnel.id, Page { path_prefix: &path_prefix, ..page }, Utc::now()).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct HostnameQuery {
    hostname: String,
}

/// The requests to a hostname, oldest first
///
/// At another namespace's Gateway, only those that your namespace's routes took.
#[utoipa::path(get, path = "/v1/requests", params(HostnameQuery, RequestsQuery, ScopeQuery), responses((status = OK, body = [LoggedRequest])))]
pub async fn requests_to_hostname(
    State(api): State<Arc<Api>>,
    reader: Reader,
    Query(HostnameQuery { hostname }): Query<HostnameQuery>,
    Query(query): Query<RequestsQuery>,
) -> Result<Json<Vec<LoggedRequest>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    let hostname = parse_hostname(&hostname)?;
    let (tunnel, _) = api.holder_of(&hostname).ok_or_else(Error::not_found)?;
    let log_id = match reader.traffic_scope(&api, &tunnel).await? {
        TrafficScope::All => tunnel.id().to_string(),
        TrafficScope::RoutesOf(namespace) => log_of_namespace(namespace),
    };
    let path_prefix = api.summary(&tunnel).log_prefix(&hostname);
    let page = Page { path_prefix: &path_prefix, ..query.page()? };
    Ok(Json(api.store.requests(&log_id, page, Utc::now()).await?))
}
