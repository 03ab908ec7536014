//! Sends the oracle's probe requests through models of the edge, Access and cloudflared, and the router's real lookup.

use std::collections::HashMap;

use regex::Regex;
use sandbox::scenario::{Backend, NAMESPACES, Probe, SERVICES, home, probes};
use serde_json::json;

use super::{
    cache::{Cache, Sighting},
    cloudflare::Cloudflare,
    cluster::Cluster,
    pods::Pod,
};
use crate::{
    cloudflare::{App, Policies, Rules},
    resource::{ConditionType, Hostname, Reason, RouterSpec},
    router::lookup::{self, Lookup},
};

pub struct Visitors {
    pub cache: Cache,
    by_hostname: Vec<(Hostname, Vec<Probe>)>,
    access: AccessCheck,
    matcher: Matcher,
}

impl Default for Visitors {
    fn default() -> Self {
        let group = |of_host: &[Probe]| (Hostname::verbatim(of_host[0].hostname()), of_host.to_vec());
        let by_hostname = probes().chunk_by(|a, b| a.host == b.host).map(group).collect();
        Self { cache: Cache::default(), by_hostname, access: AccessCheck::default(), matcher: Matcher::default() }
    }
}

impl Visitors {
    /// The backend that serves each probe, if any does.
    pub fn visit(&mut self, cluster: &Cluster, cloudflare: &Cloudflare) -> Vec<Option<Backend>> {
        let mut answers = Vec::new();
        for (hostname, probes) in &self.by_hostname {
            let connector = connector(cluster, cloudflare, hostname);
            let apps = connector.map_or([None; 2], |_| cloudflare.apps_for(hostname));
            for probe in probes {
                let decision = self.access.decide(apps[usize::from(probe.is_for_hooks())], probe);
                let answer = connector.and_then(|connector| self.matcher.answer(connector, probe, &decision));
                // No operator is left to purge what the connectors of a lost cluster serve.
                let may_be_cached = answer.is_some_and(|(_, is_cacheable)| is_cacheable)
                    && connector.is_some_and(|connector| !connector.is_in_lost_cluster);
                let backend = answer.map(|(backend, _)| backend);
                let is_routed = connector.is_some() && !matches!(decision, AccessDecision::Denied);
                let is_behind_login = matches!(decision, AccessDecision::Passed(_));
                self.cache.note(answers.len(), Sighting { backend, is_routed, is_behind_login }, may_be_cached);
                answers.push(backend);
            }
        }
        answers
    }
}

#[derive(Clone, Copy)]
struct Connector<'a> {
    namespace: &'a str,
    rules: &'a Rules,
    router: Option<&'a Lookup>,
    /// Whether the connector runs in a cluster that was lost.
    is_in_lost_cluster: bool,
}

/// The running cloudflared that a hostname leads to.
fn connector<'a>(cluster: &'a Cluster, cloudflare: &'a Cloudflare, hostname: &Hostname) -> Option<Connector<'a>> {
    let (id, tunnel) = cloudflare.resolve(hostname)?;
    for (name, stored) in &cluster.tunnels {
        if let Some(client) = &stored.client {
            // `up` runs cloudflared until it is told that it must not.
            let is_told_to_stop = stored.state.reason == Reason::NotEnforced
                || stored.object.status_or_empty().is_true(ConditionType::Stalled);
            let is_running = !client.is_dead && !stored.state.is_deleted && !is_told_to_stop;
            let runs_this_tunnel =
                stored.state.tunnel_id.as_deref() == Some(id.as_str()) && stored.objects.token.is_some();
            if is_running && runs_this_tunnel {
                return Some(Connector {
                    namespace: name.namespace,
                    rules: tunnel.rules.as_deref()?,
                    router: None,
                    is_in_lost_cluster: false,
                });
            }
        } else if let Some(pod) = stored.objects.pod().filter(|pod| pod.tunnel == *id && pod.is_connected) {
            return connector_in_pod(name.namespace, pod);
        }
    }
    let (namespace, pod) = cluster.lost_cluster_pods.iter().find(|(_, pod)| pod.tunnel == *id)?;
    Some(Connector { is_in_lost_cluster: true, ..connector_in_pod(namespace, pod)? })
}

fn connector_in_pod<'a>(namespace: &'a str, pod: &'a Pod) -> Option<Connector<'a>> {
    let router = pod.router.as_ref().map(|router| &*router.1);
    Some(Connector { namespace, rules: pod.rules.as_deref()?, router, is_in_lost_cluster: false })
}

/// How the edge's login treats a visitor.
enum AccessDecision<'a> {
    Open,
    /// With the audience of the token that the request then carries.
    Passed(&'a str),
    Denied,
}

/// Checks visitors against an application's policies. It caches the JSON of each set of policies, which it searches.
#[derive(Default)]
struct AccessCheck(Vec<(Policies, String)>);

impl AccessCheck {
    fn decide<'a>(&mut self, app: Option<&'a App>, probe: &Probe) -> AccessDecision<'a> {
        let Some(app) = app else { return AccessDecision::Open };
        let index = self.0.iter().position(|(policies, _)| *policies == app.policies).unwrap_or_else(|| {
            self.0.push((app.policies.clone(), json!(app.policies).to_string()));
            self.0.len() - 1
        });
        let text = &self.0[index].1;
        match probe.who {
            _ if text.contains("bypass") => AccessDecision::Open,
            Some(who) if text.contains(who) || text.contains("everyone") => AccessDecision::Passed(&app.aud),
            _ => AccessDecision::Denied,
        }
    }
}

/// Matches requests to cloudflared's rules. It caches each pattern's regex, and which paths match it.
#[derive(Default)]
struct Matcher(HashMap<String, (Regex, PathMatches)>);

type PathMatches = Vec<(&'static str, bool)>;

impl Matcher {
    /// The backend that answers, and whether the edge may cache the answer.
    fn answer(
        &mut self,
        Connector { namespace, rules, router, .. }: Connector,
        probe: &Probe,
        decision: &AccessDecision,
    ) -> Option<(Backend, bool)> {
        let hostname = probe.hostname();
        let rule = rules.ingress.iter().find(|rule| {
            let is_host =
                rule.hostname.strip_prefix('*').map_or(rule.hostname == hostname, |rest| hostname.ends_with(rest));
            (rule.hostname.is_empty() || is_host) && self.matches_path(&rule.path, probe.path)
        })?;
        match (&rule.origin_request.access, decision) {
            (_, AccessDecision::Denied) | (Some(_), AccessDecision::Open) => return None,
            (Some(check), AccessDecision::Passed(audience)) if !check.aud_tag.iter().any(|tag| tag == audience) => {
                return None;
            }
            _ => {}
        }
        let port: u16 = rule.service.split_once("://")?.1.rsplit(':').next()?.parse().ok()?;
        let static_name = |namespace: &str| NAMESPACES.into_iter().find(|name| *name == namespace);
        if !RouterSpec::RESERVED_PORTS.contains(&port) {
            // The owner may run cloudflared with no proxy. Cloudflare cannot purge a wildcard.
            return Some(((static_name(namespace)?, "local"), !rule.hostname.starts_with('*')));
        }
        let audience = if let AccessDecision::Passed(audience) = decision { Some(*audience) } else { None };
        let is_guarded = port == RouterSpec::GUARDED_PORT;
        let (backend, is_cacheable) = router?
            .answer(lookup::Probe { host: hostname, path: probe.path, is_plain_http: false, is_guarded, audience })
            .ok()?;
        let mut labels = backend.split('.');
        let service = labels.next().and_then(|label| SERVICES.into_iter().find(|name| *name == label))?;
        Some(((home(static_name(labels.next()?)?, service), service), is_cacheable))
    }

    fn matches_path(&mut self, pattern: &str, path: &'static str) -> bool {
        if pattern.is_empty() {
            return true;
        }
        let (regex, cached) = match self.0.get_mut(pattern) {
            Some(entry) => entry,
            None => self.0.entry(pattern.into()).or_insert((Regex::new(pattern).unwrap(), Vec::new())),
        };
        if let Some((_, is_match)) = cached.iter().find(|(other, _)| *other == path) {
            return *is_match;
        }
        let is_match = regex.is_match(path);
        cached.push((path, is_match));
        is_match
    }
}
