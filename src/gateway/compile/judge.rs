//! What the Gateway, its listeners and its routes are told.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{attach::Attached, listeners::Checked, names::objection, table::Draft};
use crate::{
    cloudflare::TunnelId,
    controller::{Config, Standings},
    gateway::{
        guests::Reception,
        status::{
            ACCEPTED, CONFLICTED, CONNECTOR_ACCEPTED, Condition, GatewayVerdict, ListenerVerdict, OVERLAPPING_TLS,
            PARTIALLY_INVALID, PROGRAMMED, PUBLIC, RESOLVED_REFS, Verdict, Verdicts,
        },
    },
    resource::{ConditionType, Hostname, HostnameStatus, Problem, Reason, TunnelStatus, annotation},
    sidecar::{Key, Login},
    table::Host,
};

/// How far a turn got.
pub struct Progress<'a> {
    pub config: &'a Config,
    /// The Tunnel's.
    pub status: &'a TunnelStatus,
    pub standings: &'a Standings,
    /// Of the table.
    pub hosts: &'a BTreeMap<Hostname, Host>,
    pub cluster_ip: Option<String>,
    /// The routes that the table had no room for.
    pub evicted: &'a BTreeSet<Key>,
    /// Why the Tunnel or the table could not be written.
    pub trouble: Option<String>,
}

struct Judge<'a> {
    draft: &'a Draft,
    progress: &'a Progress<'a>,
    told: BTreeMap<&'a Hostname, &'a HostnameStatus>,
    /// Set until the Gateway's pods serve.
    unready: Option<Problem>,
}

impl Draft {
    /// Why the Gateway is not accepted. Then it gets no Tunnel, though it keeps one that it has.
    pub fn refusal(&self) -> Option<Condition> {
        let spec = &self.gateway.spec;
        let is_unknown =
            |kind: &Option<String>| kind.as_deref().is_some_and(|it| !matches!(it, "IPAddress" | "Hostname"));
        let (reason, message) = if spec.infrastructure.parameters_ref.is_some() {
            (
                "InvalidParameters",
                format!("remove infrastructure.parametersRef: use the annotation {}", annotation::CONNECTOR),
            )
        } else if spec.addresses.iter().any(|address| is_unknown(&address.kind) || !address.value.is_empty()) {
            ("UnsupportedAddress", "remove addresses: Cloudflare chooses them".into())
        } else if let Some(Login::Unreadable(why)) = &self.gateway.login {
            ("Invalid", format!("every hostname is closed: {why}"))
        } else if self.listeners.iter().all(|listener| listener.place.is_err()) {
            ("ListenersNotValid", "none of its listeners can be served".into())
        } else {
            return None;
        };
        Some(Condition::fails(ACCEPTED, reason, message))
    }

    pub fn verdicts(&self, progress: &Progress) -> Verdicts {
        let told = progress.status.hostnames.iter().map(|told| (&told.name, told)).collect();
        let judge = Judge { draft: self, progress, told, unready: unready(self, progress) };
        let (sites, routes): (Vec<&Attached>, Vec<&Attached>) =
            self.routes.iter().map(Arc::as_ref).partition(|it| it.route.site.is_some());
        let routes = routes.into_iter().map(|attached| (attached.route.meta.key.clone(), judge.route(attached)));
        let mut guests: BTreeMap<Arc<str>, Vec<Reception>> = BTreeMap::new();
        for attached in sites.into_iter().filter(|it| !it.route.is_withheld()) {
            guests.entry(attached.route.meta.key.namespace.clone()).or_default().push(judge.site(attached));
        }
        Verdicts { gateway: judge.gateway(), routes: routes.collect(), policies: self.policies.clone(), guests }
    }
}

fn unready(draft: &Draft, Progress { status, trouble, .. }: &Progress) -> Option<Problem> {
    if let Some(trouble) = trouble {
        return Some(Problem::new(Reason::KubernetesError, trouble));
    }
    if status.activated_at.is_some() && status.is_true(ConditionType::ConnectorReady) {
        return None;
    }
    let conditions = [ConditionType::ConnectorReady, ConditionType::Ready].map(|kind| status.condition(kind));
    Some(match conditions.into_iter().flatten().find(|condition| condition.status != "True") {
        Some(told) => Problem::new(told.reason.parse().unwrap_or(Reason::Creating), &told.message),
        None if draft.refusal().is_some() => Problem::new(Reason::Creating, "the Gateway is not accepted"),
        None => Problem::new(Reason::Creating, "creating the Gateway's Tunnel"),
    })
}

impl Judge<'_> {
    fn gateway(&self) -> GatewayVerdict {
        let Self { draft, progress, .. } = self;
        let accepted = draft.refusal().unwrap_or_else(|| match draft.listeners.iter().find(|it| it.place.is_err()) {
            Some(listener) => Condition {
                reason: "ListenersNotValid",
                ..Condition::holds(ACCEPTED, format!("listener {} cannot be served", listener.spec.name))
            },
            None => Condition::holds(ACCEPTED, "it is served by a Cloudflare tunnel"),
        });
        let programmed = match accepted.is_true {
            true => self.programmed(),
            false => Condition::fails(PROGRAMMED, "Invalid", accepted.message.clone()),
        };
        let mut conditions = vec![accepted, programmed];
        if let Err(why) = &draft.gateway.connector {
            let message = format!("the pods keep their last settings: {why}");
            conditions.push(Condition::fails(CONNECTOR_ACCEPTED, "InvalidAnnotation", message));
        }
        let tunnel = progress.status.tunnel_id.clone().map(|id| ("Hostname", TunnelId::from(id).cname_target()));
        GatewayVerdict {
            verdict: Verdict { generation: draft.gateway.meta.generation, conditions },
            addresses: progress
                .cluster_ip
                .clone()
                .map(|address| ("IPAddress", address))
                .into_iter()
                .chain(tunnel)
                .collect(),
            listeners: draft.listeners.iter().enumerate().map(|(index, it)| self.listener(index, it)).collect(),
        }
    }

    fn programmed(&self) -> Condition {
        match &self.unready {
            Some(problem) => Condition::fails(PROGRAMMED, "Pending", problem.message.clone()),
            None => Condition::holds(PROGRAMMED, "its router has the routes, and cloudflared is connected"),
        }
    }

    fn listener(&self, index: usize, listener: &Checked) -> ListenerVerdict {
        let accepted = listener.place.clone().err().unwrap_or(Condition::holds(ACCEPTED, "it can be served"));
        let programmed = match &listener.certificates {
            _ if !accepted.is_true => Condition::fails(PROGRAMMED, "Invalid", accepted.message.clone()),
            Err(_) => {
                Condition::fails(PROGRAMMED, "Invalid", "it has no certificate, and serves only through Cloudflare")
            }
            Ok(_) => self.programmed(),
        };
        let conflicted = (accepted.reason == "ProtocolConflict").then(|| Condition {
            kind: CONFLICTED,
            is_true: true,
            ..accepted.clone()
        });
        let unresolved = listener.certificates.clone().err().or(listener.bad_kind.clone());
        let wildcard = listener.spec.hostname.as_ref().filter(|name| name.is_wildcard() && accepted.is_true);
        let public = wildcard.map(|name| match self.problem(name, &self.draft.gateway.meta.key) {
            Some(problem) => Condition::not_public(problem),
            None => Condition::holds(PUBLIC, format!("one record serves every name below it{}", self.caveat(&[name]))),
        });
        let resolved = unresolved.unwrap_or(Condition::holds(RESOLVED_REFS, "all that it names was found"));
        let is_attached = |it: &&Arc<Attached>| {
            let is_accepted = !it.route.is_void && !self.progress.evicted.contains(&it.route.meta.key);
            is_accepted && it.parents.iter().flat_map(|(_, chosen)| chosen).any(|chosen| chosen.contains(&index))
        };
        let overlap = self.draft.listeners.iter().find(|other| listener.overlaps(other)).map(|other| Condition {
            reason: "OverlappingHostnames",
            ..Condition::holds(OVERLAPPING_TLS, format!("listener {} has some of its hostnames", other.spec.name))
        });
        ListenerVerdict {
            name: listener.spec.name.clone(),
            takes_routes: listener.takes_routes,
            attached_routes: self.draft.routes.iter().filter(is_attached).count(),
            conditions: [accepted, programmed, resolved]
                .into_iter()
                .chain(conflicted)
                .chain(overlap)
                .chain(public)
                .collect(),
        }
    }

    fn route(&self, attached: &Attached) -> Vec<(usize, Verdict)> {
        let route = &attached.route;
        let faults = route.faults.join("; ");
        let accepted = if self.progress.evicted.contains(&route.meta.key) {
            Condition::fails(
                ACCEPTED,
                "TableFull",
                "the Gateway's table is full, and this namespace has the most in it",
            )
        } else if route.is_void {
            Condition::fails(ACCEPTED, "UnsupportedValue", faults.clone())
        } else if route.ignored.is_empty() {
            Condition::holds(ACCEPTED, "it is attached")
        } else {
            Condition::holds(
                ACCEPTED,
                format!("it is attached, but these have no effect: {}", route.ignored.join(", ")),
            )
        };
        let partial = (!faults.is_empty()).then(|| Condition {
            reason: "UnsupportedValue",
            ..Condition::holds(PARTIALLY_INVALID, format!("Dropped Rule: {faults}"))
        });
        let resolved =
            attached.unresolved.clone().unwrap_or(Condition::holds(RESOLVED_REFS, "its backends were found"));
        let verdict = |chosen: &Result<Vec<usize>, Condition>| {
            let mut conditions = vec![chosen.clone().err().unwrap_or(accepted.clone()), resolved.clone()];
            if conditions[0].is_true {
                conditions.extend(partial.clone().into_iter().chain([self.public(attached)]));
            }
            Verdict { generation: route.meta.generation, conditions }
        };
        attached.parents.iter().map(|(index, chosen)| (*index, verdict(chosen))).collect()
    }

    fn site(&self, attached: &Attached) -> Reception {
        let (route, tunnel) = (&attached.route, self.progress.status.tunnel_id.clone().map(TunnelId::from));
        let conditions = self.route(attached).into_iter().flat_map(|(_, verdict)| verdict.conditions);
        let mut failed = conditions.filter(|it| !it.is_true && it.reason != "NoHostname");
        let problem = failed.next().map(|it| (it.reason, it.message.into_owned()));
        Reception {
            route: route.meta.key.name.clone(),
            hostname: route.hostnames.first().cloned(),
            address: tunnel.filter(|_| problem.is_none()).map(|id| id.cname_target()),
            is_ready: self.unready.is_none(),
            problem,
        }
    }

    fn public(&self, attached: &Attached) -> Condition {
        let (names, route) = (attached.hostnames(), &attached.route);
        let of_login = |name: &Hostname| {
            let (login, host) = (route.login.as_ref()?, self.draft.names.all.get(name)?);
            let why = objection(self.draft.gateway.login.as_ref(), login, name)
                .unwrap_or("an older route gives that hostname another login");
            let message = format!("the route is closed at {name}, since {why}");
            (host.login.as_ref() != Some(login)).then(|| Problem::new(Reason::AccessConflict, message))
        };
        if let Some(Login::Unreadable(why)) = &route.login {
            return Condition::fails(PUBLIC, "InvalidAnnotation", format!("the route is closed: {why}"));
        }
        let problems = names.iter().filter_map(|name| {
            self.draft
                .names
                .refusals
                .get(&((*name).clone(), route.meta.key.namespace.clone()))
                .cloned()
                .or_else(|| of_login(name))
                .or_else(|| self.problem(name, &route.meta.key))
        });
        match problems.min_by_key(|problem| problem.reason.is_passing()) {
            Some(problem) => Condition::not_public(problem),
            None if names.is_empty() => {
                Condition::fails(PUBLIC, "NoHostname", "no record leads to it: give it hostnames")
            }
            None => {
                let urls: Vec<String> = names.iter().map(|name| format!("https://{name}")).collect();
                let held_back = names.iter().find(|name| self.is_held_back(name, &route.meta.key));
                match held_back
                    .map(|name| self.progress.config.held_back(&format!("the new domains would take {name} down")))
                {
                    Some(problem) => Condition { is_true: true, ..Condition::not_public(problem) },
                    None => Condition::holds(PUBLIC, format!("serving {}{}", urls.join(", "), self.caveat(&names))),
                }
            }
        }
    }

    /// What the Tunnel warns of at one of these hostnames, as the end of a sentence.
    fn caveat(&self, names: &[&Hostname]) -> String {
        let wildcards = names.iter().filter_map(|name| self.draft.names.all.get(name)?.wildcard.as_ref());
        let is_meant = |word: &str| names.iter().copied().chain(wildcards.clone()).any(|name| name.as_str() == word);
        let mut warnings = ConditionType::WARNINGS.into_iter().filter_map(|kind| self.progress.status.condition(kind));
        warnings
            .find(|it| it.message.split(' ').any(is_meant))
            .map(|it| format!("; but {}", it.message))
            .unwrap_or_default()
    }

    fn is_held_back(&self, name: &Hostname, route: &Key) -> bool {
        self.progress.config.domains.check_for_gateway(name, &route.namespace).is_err()
    }

    /// Why visitors do not reach a hostname that `asker` names.
    fn problem(&self, name: &Hostname, asker: &Key) -> Option<Problem> {
        let Progress { standings, hosts, .. } = self.progress;
        let Some(entry) = self.draft.names.all.get(name) else {
            return self.draft.names.refusals.get(&(name.clone(), asker.namespace.clone())).cloned();
        };
        if let Some(Login::Unreadable(why)) = &entry.login {
            return Some(Problem::new(Reason::AccessConflict, format!("{name} is closed: {why}")));
        }
        let recorded = entry.wildcard.as_ref().unwrap_or(name);
        let told = self.told.get(recorded);
        let is_in_place = hosts.get(name).is_some_and(|it| it.is_public && it.login.is_some() == it.audience.is_some())
            && told.is_some_and(|told| told.published)
            && (recorded == name || !standings.shadowed.contains(name));
        let unheld = || [name, recorded].into_iter().find_map(|name| standings.problems.get(name)).cloned();
        let early = || (!is_in_place).then(|| Problem::new(Reason::Creating, format!("publishing {recorded}")));
        let of_record = || told.and_then(|told| told.problem());
        entry.refusal.clone().or_else(unheld).or_else(of_record).or_else(|| self.unready.clone()).or_else(early)
    }
}
