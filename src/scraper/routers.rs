//! Asks a Tunnel's routers what they have served, which cloudflared cannot tell.

use futures::future::join_all;
use kube::Client;

use super::pods::ConnectorPod;
use crate::{
    cluster::routers::{ask_router, router_token, router_url},
    resource::Tunnel,
    wire::{Metrics, Millis, Recent},
};

/// The sum of the routers' answers. None if none has answered. `token` is kept for as long as it works.
pub async fn ask(
    client: &Client,
    http: &reqwest::Client,
    tunnel: &Tunnel,
    pods: &[ConnectorPod],
    token: &mut Option<String>,
) -> Option<Recent> {
    let pods: Vec<&ConnectorPod> = pods.iter().filter(|pod| pod.has_router).collect();
    if token.is_none() && !pods.is_empty() {
        *token = router_token(client, tunnel).await.ok().flatten();
    }
    let bearer = token.as_deref()?;
    let ask =
        |pod: &ConnectorPod| ask_router(http.post(router_url(pod.metrics.ip(), Recent::PATH)).bearer_auth(bearer));
    let sum = join_all(pods.into_iter().map(ask)).await.into_iter().flatten().flatten().reduce(add);
    if sum.is_none() {
        *token = None;
    }
    sum
}

fn add(mut sum: Recent, other: Recent) -> Recent {
    add_counts(&mut sum, &other);
    for (namespace, requests) in other.samples {
        sum.samples.entry(namespace).or_default().extend(requests);
    }
    sum.failing.extend(other.failing);
    sum
}

fn add_counts(sum: &mut Recent, other: &Recent) {
    sum.requests = sum.requests.saturating_add(other.requests);
    sum.errors = sum.errors.saturating_add(other.errors);
    sum.bytes = sum.bytes.saturating_add(other.bytes);
}

/// Adds `recent` to `unstored`, and puts the sum in place of cloudflared's figures. The durations are those of the
/// sample.
pub fn replace_figures(metrics: &mut Metrics, unstored: &mut Recent, recent: &Recent) {
    add_counts(unstored, recent);
    (metrics.requests, metrics.errors) = (unstored.requests.into(), unstored.errors.into());
    metrics.bytes = Some(unstored.bytes.into());
    let mut durations: Vec<i64> = recent.samples.values().flatten().map(|request| request.duration_ms.0).collect();
    durations.sort_unstable();
    let percentile = |percent: usize| durations.get((durations.len() * percent).div_ceil(100).checked_sub(1)?).copied();
    (metrics.p50_ms, metrics.p90_ms) = (percentile(50).map(Millis), percentile(90).map(Millis));
    metrics.rt1_ms = durations.iter().sum::<i64>().checked_div(durations.len() as i64).map(Millis);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_routers_count_and_a_round_that_was_not_stored_joins_the_next() {
        let (mut metrics, mut unstored) =
            (Metrics { requests: 100_u64.into(), ..Metrics::default() }, Recent::default());
        let totals = [0, 100, 5].map(|requests| {
            replace_figures(&mut metrics, &mut unstored, &Recent { requests, ..Recent::default() });
            metrics.requests.0
        });
        assert_eq!(totals, [0, 100, 105]);
    }
}
