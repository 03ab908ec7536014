//! Imagined visitors, and what the edge, the login, cloudflared and the router make of their requests.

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
    gatekeeper: Gatekeeper,
    matcher: Matcher,
}

impl Default for Visitors {
    fn default() -> Self {
        let group = |of_host: &[Probe]| (Hostname::verbatim(of_host[0].hostname()), of_host.to_vec());
        let by_hostname = probes().chunk_by(|a, b| a.host == b.host).map(group).collect();
        Self { cache: Cache::default(), by_hostname, gatekeeper: Gatekeeper::default(), matcher: Matcher::default() }
    }
}

impl Visitors {
    /// Who serves each probe.
    pub fn visit(&mut self, cluster: &Cluster, cloudflare: &Cloudflare) -> Vec<Option<Backend>> {
        let mut answers = Vec::new();
        for (hostname, probes) in &self.by_hostname {
            let connector = connector(cluster, cloudflare, hostname);
            let apps = connector.map_or([None; 2], |_| cloudflare.apps_for(hostname));
            for probe in probes {
                let gate = self.gatekeeper.gate(apps[usize::from(probe.is_for_hooks())], probe);
                let answer = connector.and_then(|connector| self.matcher.answer(connector, probe, &gate));
                // No operator is left to purge what the connectors of a lost cluster serve.
                let may_be_cached =
                    answer.is_some_and(|(_, is_cacheable)| is_cacheable) && connector.is_some_and(|it| !it.is_ghost);
                let backend = answer.map(|(backend, _)| backend);
                let (is_routed, is_behind_login) =
                    (connector.is_some() && !matches!(gate, Gate::Shut), matches!(gate, Gate::Passed(_)));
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
    is_ghost: bool,
}

/// The one that a hostname leads to.
fn connector<'a>(cluster: &'a Cluster, cloudflare: &'a Cloudflare, hostname: &Hostname) -> Option<Connector<'a>> {
    let (id, tunnel) = cloudflare.resolve(hostname)?;
    let running = cluster.tunnels.iter().find_map(|(name, stored)| match &stored.client {
        // `up` runs cloudflared until it is told that it must not.
        Some(client) => {
            let is_told_to_stop =
                stored.state.reason == Reason::NotEnforced || stored.object.state().is_true(ConditionType::Stalled);
            let is_running = !client.is_dead && !stored.state.is_deleted && !is_told_to_stop;
            let is_this = stored.state.tunnel_id.as_deref() == Some(id.as_str()) && stored.objects.token.is_some();
            (is_running && is_this).then_some((name.namespace, &tunnel.rules, None))
        }
        None => {
            let pod = stored.objects.pod().filter(|pod| pod.tunnel == *id && pod.is_connected)?;
            Some((name.namespace, &pod.rules, Some(pod)))
        }
    });
    let ghost =
        || cluster.ghosts.iter().find(|(_, pod)| pod.tunnel == *id).map(|(ns, pod)| (*ns, &pod.rules, Some(pod)));
    let is_ghost = running.is_none();
    let (namespace, rules, pod): (_, _, Option<&Pod>) = running.or_else(ghost)?;
    Some(Connector {
        namespace,
        rules: rules.as_deref()?,
        router: pod.and_then(|pod| Some(&*pod.router.as_ref()?.1)),
        is_ghost,
    })
}

/// How the edge's login treats a visitor.
enum Gate<'a> {
    Open,
    /// With the audience of the token that the request then carries.
    Passed(&'a str),
    Shut,
}

/// Judges visitors by an application's policies as they were written, and remembers its answers.
#[derive(Default)]
struct Gatekeeper(Vec<(Policies, String)>);

impl Gatekeeper {
    fn gate<'a>(&mut self, app: Option<&'a App>, probe: &Probe) -> Gate<'a> {
        let Some(app) = app else { return Gate::Open };
        let known = self.0.iter().position(|(policies, _)| *policies == app.policies).unwrap_or_else(|| {
            self.0.push((app.policies.clone(), json!(app.policies).to_string()));
            self.0.len() - 1
        });
        let text = &self.0[known].1;
        match probe.who {
            _ if text.contains("bypass") => Gate::Open,
            Some(who) if text.contains(who) || text.contains("everyone") => Gate::Passed(&app.aud),
            _ => Gate::Shut,
        }
    }
}

/// Matches requests to rules, and remembers which paths each pattern takes.
#[derive(Default)]
struct Matcher(HashMap<String, (Regex, Answers)>);

type Answers = Vec<(&'static str, bool)>;

impl Matcher {
    /// Who answers, and whether the edge may cache the answer.
    fn answer(
        &mut self,
        Connector { namespace, rules, router, .. }: Connector,
        probe: &Probe,
        gate: &Gate,
    ) -> Option<(Backend, bool)> {
        let hostname = probe.hostname();
        let rule = rules.ingress.iter().find(|rule| {
            let is_host =
                rule.hostname.strip_prefix('*').map_or(rule.hostname == hostname, |rest| hostname.ends_with(rest));
            (rule.hostname.is_empty() || is_host) && self.takes(&rule.path, probe.path)
        })?;
        match (&rule.origin_request.access, gate) {
            (_, Gate::Shut) | (Some(_), Gate::Open) => return None,
            (Some(check), Gate::Passed(audience)) if !check.aud_tag.iter().any(|tag| tag == audience) => return None,
            _ => {}
        }
        let port: u16 = rule.service.split_once("://")?.1.rsplit(':').next()?.parse().ok()?;
        let known = |namespace: &str| NAMESPACES.into_iter().find(|name| *name == namespace);
        if !RouterSpec::RESERVED_PORTS.contains(&port) {
            // The owner may run cloudflared with no proxy. Cloudflare cannot purge a wildcard.
            return Some(((known(namespace)?, "local"), !rule.hostname.starts_with('*')));
        }
        let audience = if let Gate::Passed(audience) = gate { Some(*audience) } else { None };
        let is_guarded = port == RouterSpec::GUARDED_PORT;
        let (backend, is_cacheable) = router?
            .answer(lookup::Probe { host: hostname, path: probe.path, is_plain_http: false, is_guarded, audience })
            .ok()?;
        let mut labels = backend.split('.');
        let service = labels.next().and_then(|label| SERVICES.into_iter().find(|name| *name == label))?;
        Some(((home(known(labels.next()?)?, service), service), is_cacheable))
    }

    fn takes(&mut self, pattern: &str, path: &'static str) -> bool {
        if pattern.is_empty() {
            return true;
        }
        let (regex, known) = match self.0.get_mut(pattern) {
            Some(entry) => entry,
            None => self.0.entry(pattern.into()).or_insert((Regex::new(pattern).unwrap(), Vec::new())),
        };
        known.iter().find(|(other, _)| *other == path).map(|(_, takes)| *takes).unwrap_or_else(|| {
            known.push((path, regex.is_match(path)));
            regex.is_match(path)
        })
    }
}
