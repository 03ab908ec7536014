//! The facts for the status of a parent, its listeners and its routes. `routing::status` words them for each kind.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use chrono::{DateTime, TimeDelta, Utc};

use super::{
    Translation,
    attach::Attached,
    hostnames::{Record, objection},
    listeners::CheckedListener,
    policies::PolicyReport,
};
use crate::{
    cloudflare::TunnelId,
    controller::{ClaimResults, Config},
    resource::{ConditionType, Hostname, HostnameStatus, Problem, Reason, TunnelStatus},
    routing::model::{AttachedSet, Fault, Key, Kind, Login, ObjectId, Scope},
    wire::FailingRoute,
};

/// How long a first pod may take to connect before that is worth a warning.
const START_LIMIT: TimeDelta = TimeDelta::seconds(20);

/// How far Cloudflare and the pods have got with a translation.
pub struct Progress<'a> {
    pub config: &'a Config,
    /// The status of the parent's Tunnel.
    pub status: &'a TunnelStatus,
    pub claims: &'a ClaimResults,
    /// Whether some pod has yet to confirm a hostname's routes. None stands for the routes that name no hostname.
    pub is_pending: &'a dyn Fn(Option<&Hostname>) -> bool,
    pub failing: &'a [FailingRoute],
    pub cluster_ip: Option<String>,
    /// Why the Tunnel or the table could not be written.
    pub trouble: Option<Fault>,
    pub now: DateTime<Utc>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Reports {
    pub parent: ParentReport,
    /// An Ingress has one report for each of its hostnames.
    pub routes: BTreeMap<ObjectId, Vec<RouteReport>>,
    pub policies: BTreeMap<Key, PolicyReport>,
    /// The Ingresses of other classes whose visitors come here and are not served, each with one such hostname.
    pub stranded: BTreeMap<Key, Hostname>,
    /// When the same progress will give other reports.
    pub changes_at: Option<DateTime<Utc>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct ParentReport {
    pub generation: i64,
    pub refusal: Option<Fault>,
    /// Why the parent's pods do not serve yet.
    pub unready: Option<Fault>,
    /// Why the parent's pod settings cannot be read.
    pub connector_fault: Option<String>,
    /// The address of a Gateway's Service.
    pub cluster_ip: Option<String>,
    /// The target of the hostnames' CNAME records.
    pub tunnel_address: Option<String>,
    pub listeners: Vec<ListenerReport>,
    /// None if the Gateway names no client certificate.
    pub client_certificate: Option<Result<(), Fault>>,
    pub listener_sets: BTreeMap<ObjectId, SetReport>,
}

#[derive(Debug, PartialEq)]
pub struct SetReport {
    pub generation: i64,
    pub refusal: Option<Fault>,
    pub listeners: Vec<ListenerReport>,
}

#[derive(Debug, PartialEq)]
pub struct ListenerReport {
    pub name: String,
    pub kinds: Vec<Kind>,
    pub attached_routes: usize,
    pub refusal: Option<Fault>,
    pub lacks_certificate: bool,
    pub unresolved: Option<Fault>,
    /// The name of another listener that shares hostnames with this one.
    pub overlaps: Option<String>,
    pub wildcard: Option<HostReport>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RouteReport {
    pub generation: i64,
    /// For each reference to this parent: the reference's index, and why no listener accepts the route.
    pub parents: Vec<(usize, Option<Fault>)>,
    pub faults: Vec<Fault>,
    pub hostnames: Vec<HostReport>,
    /// Whether the route has rules but names no hostname.
    pub is_hostless: bool,
    pub is_pending: bool,
    /// Why a backend keeps failing, as the routers say.
    pub failing: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HostReport {
    pub name: Hostname,
    /// Why visitors do not reach the route here.
    pub obstacle: Option<Fault>,
    /// Whether the hostname lacks only the claim, which another Tunnel holds.
    pub awaits_claim: bool,
    /// Whether the hostname's record leads to the tunnel, or the user manages that record.
    pub has_record: bool,
    /// A warning that does not keep the hostname from serving.
    pub caveat: Option<Fault>,
}

impl Translation {
    /// Why the parent is not accepted. Such a parent gets no new Tunnel, but keeps an existing one.
    pub fn refusal(&self) -> Option<Fault> {
        let refusal = |reason: &'static str, message: String| Some(Fault::new(Scope::Route, reason, message));
        match (&self.parent.refusal, &self.parent.login) {
            (Some(fault), _) => Some(fault.clone()),
            (_, Some(Login::Unreadable(why))) => refusal("Invalid", format!("every hostname is closed: {why}")),
            _ if self.listeners.iter().any(|listener| listener.place.is_ok()) => None,
            _ => refusal("ListenersNotValid", "none of its listeners can be served".into()),
        }
    }

    pub fn reports(&self, progress: &Progress) -> Reports {
        let Progress { status, now, .. } = *progress;
        let connecting = status.condition(ConditionType::ConnectorReady).filter(|it| it.status != "True");
        let connecting = connecting.and_then(|it| DateTime::from_timestamp(it.last_transition_time.0.as_second(), 0));
        let starts_by =
            connecting.map(|since| since + START_LIMIT).filter(|&by| status.activated_at.is_none() && now < by);
        let reporter = Reporter {
            translation: self,
            progress,
            statuses: status.hostnames.iter().map(|status| (&status.name, status)).collect(),
            unready: self.unready(progress, starts_by.is_some()),
        };

        let mut reports = Reports { parent: reporter.parent(), changes_at: starts_by, ..Reports::default() };
        for attached in &self.routes {
            let route_reports =
                reports.routes.entry(attached.route.source.clone()).or_insert_with(|| Vec::with_capacity(1));
            let report = reporter.route(attached);
            if let Some(host) = report.hostnames.iter().find(|host| host.has_record) {
                reports.stranded.extend(attached.siblings.iter().map(|key| (key.clone(), host.name.clone())));
            }
            route_reports.push(report);
            for (key, report) in &attached.policies {
                let merged = reports.policies.entry(key.clone()).or_insert_with(|| report.clone());
                merged.displaced.take_if(|_| report.displaced.is_none());
            }
        }
        reports
    }

    fn unready(&self, Progress { status, trouble, .. }: &Progress, is_starting: bool) -> Option<Fault> {
        if trouble.is_some() || (status.activated_at.is_some() && status.is_true(ConditionType::ConnectorReady)) {
            return trouble.clone();
        }
        // Ready may repeat the problem of one hostname, which other teams must not be shown.
        let is_of_a_hostname =
            |message: &String| status.hostnames.iter().any(|it| it.message.as_ref() == Some(message));
        let conditions = [ConditionType::ConnectorReady, ConditionType::Ready].map(|kind| status.condition(kind));
        let failing = conditions.into_iter().flatten().find(|it| it.status != "True" && !is_of_a_hostname(&it.message));
        let problem = match failing.map(|it| (it.reason.parse().unwrap_or(Reason::Creating), &it.message)) {
            Some((Reason::ConnectorNotReady, message)) if is_starting => Problem::new(Reason::Creating, message),
            Some((Reason::Stopping, message)) => Problem::new(Reason::Creating, message),
            Some((reason, message)) => Problem::new(reason, message),
            None if self.refusal().is_some() => Problem::new(Reason::Creating, "the Gateway is not accepted"),
            None => Problem::new(Reason::Creating, "creating its Tunnel"),
        };
        Some(obstacle(problem))
    }
}

struct Reporter<'a> {
    translation: &'a Translation,
    progress: &'a Progress<'a>,
    statuses: BTreeMap<&'a Hostname, &'a HostnameStatus>,
    unready: Option<Fault>,
}

impl Reporter<'_> {
    fn parent(&self) -> ParentReport {
        let (Translation { parent, listeners, client_certificate, .. }, progress) = (self.translation, self.progress);
        let mut attached_routes = vec![0; listeners.len()];
        for attached in self.translation.routes.iter().filter(|it| !it.all_faults().any(Fault::is_rejection)) {
            let chosen = attached.parents.iter().flat_map(|(_, chosen)| chosen.iter().flatten());
            for &index in chosen.collect::<BTreeSet<&usize>>() {
                attached_routes[index] += 1;
            }
        }
        let listeners_of = |owner: &ObjectId| -> Vec<ListenerReport> {
            let own = listeners.iter().zip(&attached_routes).filter(|(it, _)| parent.owner_of(&it.spec) == owner);
            own.map(|(listener, count)| self.listener(listener, *count)).collect()
        };
        let sets = parent.listener_sets.iter().map(|set| (set.id.clone(), self.set(set, listeners_of(&set.id))));
        ParentReport {
            generation: parent.generation,
            refusal: self.translation.refusal(),
            unready: self.unready.clone(),
            connector_fault: parent.connector.clone().err(),
            cluster_ip: progress.cluster_ip.clone(),
            tunnel_address: progress.status.tunnel_id.clone().map(|id| TunnelId::from(id).cname_target()),
            listeners: listeners_of(&parent.id),
            client_certificate: client_certificate.clone(),
            listener_sets: sets.collect(),
        }
    }

    fn set(&self, set: &AttachedSet, listeners: Vec<ListenerReport>) -> SetReport {
        let refusal = |reason: &'static str, message: &str| Fault::new(Scope::Route, reason, message);
        let of_gateway =
            self.translation.refusal().map(|_| refusal("ParentNotAccepted", "its Gateway is not accepted"));
        let is_useless = listeners.iter().all(|listener| listener.refusal.is_some());
        let of_listeners = is_useless.then(|| refusal("ListenersNotValid", "none of its listeners can be served"));
        SetReport {
            generation: set.generation,
            refusal: set.refusal.clone().or(of_gateway).or(of_listeners),
            listeners,
        }
    }

    fn listener(&self, listener: &CheckedListener, attached_routes: usize) -> ListenerReport {
        let Translation { parent, listeners, .. } = self.translation;
        let has_record = listener.place.is_ok() && !listener.is_guest;
        let wildcard = listener.spec.hostname.as_ref().filter(|name| name.is_wildcard() && has_record);
        ListenerReport {
            name: listener.spec.name.clone(),
            kinds: listener.kinds.clone(),
            attached_routes,
            refusal: listener.place.clone().err(),
            lacks_certificate: listener.certificates.is_err(),
            unresolved: listener.certificates.clone().err().or(listener.bad_kind.clone()),
            overlaps: listeners.iter().find(|other| listener.overlaps(other)).map(|other| other.spec.name.clone()),
            wildcard: wildcard.map(|name| self.host(name, &parent.id.key.namespace, None)),
        }
    }

    fn route(&self, attached: &Attached) -> RouteReport {
        let (Translation { hostnames, closures, .. }, route) = (self.translation, &attached.route);
        let (namespace, is_hostless) = (route.namespace(), route.hostnames.is_empty() && !route.rules.is_empty());
        let mut names = attached.hostnames();
        if is_hostless && route.is_narrow {
            names
                .extend(hostnames.all.iter().filter(|(_, it)| it.namespaces.contains(namespace)).map(|(name, _)| name));
        }
        // A closed route is told nothing about a hostname that its namespace does not hold.
        names.retain(|name| {
            !route.is_closed || hostnames.all.get(name).is_some_and(|it| it.namespaces.contains(namespace))
        });

        let mut faults: Vec<Fault> = attached.all_faults().cloned().collect();
        if let Some(Login::Unreadable(why)) = &route.login {
            faults.insert(
                0,
                Fault::new(Scope::Route, "InvalidAnnotation", format!("not served until this is mended: {why}")),
            );
        }
        faults.extend(self.translation.grpc.obstacle.clone().filter(|_| route.is_grpc() && !route.is_closed));
        let near =
            closures.range((namespace.clone(), Hostname::verbatim(""))..).take_while(|((of, _), _)| of == namespace);
        let here = near.filter(|((_, closed), _)| !route.is_closed && names.iter().any(|name| name.covers(closed)));
        faults.extend(
            here.flat_map(|(_, all)| all).filter(|(source, _)| *source != route.source).map(|(_, fault)| fault.clone()),
        );

        let is_pending = self.progress.is_pending;
        RouteReport {
            generation: route.generation,
            parents: attached.parents.iter().map(|(index, chosen)| (*index, chosen.clone().err())).collect(),
            faults,
            is_hostless,
            failing: self
                .progress
                .failing
                .iter()
                .find(|it| it.namespace == *namespace && it.route == route.name)
                .map(|it| it.cause.clone()),
            is_pending: names.iter().any(|name| is_pending(Some(name))) || (names.is_empty() && is_pending(None)),
            hostnames: names.into_iter().map(|name| self.host(name, namespace, Some(attached))).collect(),
        }
    }

    /// `route` is None for a listener's wildcard.
    fn host(&self, name: &Hostname, namespace: &Arc<str>, route: Option<&Attached>) -> HostReport {
        let (Translation { hostnames, table, .. }, claims) = (self.translation, self.progress.claims);
        let refusal = hostnames.refusals.get(&(name.clone(), namespace.clone())).cloned();
        let Some(assignment) = hostnames.all.get(name).filter(|_| refusal.is_none()) else {
            return HostReport {
                name: name.clone(),
                obstacle: refusal.map(obstacle),
                awaits_claim: false,
                has_record: false,
                caveat: None,
            };
        };
        let recorded = assignment.recorded_as(name);
        let status = self.statuses.get(recorded);
        let has_record = status.is_some_and(|it| it.published || (it.held && assignment.has_manual_dns))
            && (recorded == name || !claims.shadowed.contains(name));

        let own = route
            .and_then(|it| self.login_conflict(it, name, assignment.login.as_ref()))
            .or(assignment.refusal.clone());
        let unheld = [name, recorded].into_iter().find_map(|name| claims.problems.get(name)).cloned();
        let awaits_claim = own.is_none() && unheld.as_ref().is_some_and(|it| it.reason == Reason::SlugConflict);
        // The faults of one route are not reported to the other routes of the hostname.
        let of_record = status.and_then(|status| status.problem()).filter(|it| !it.reason.is_about_routes());
        let is_open =
            table.hosts.get(name).is_some_and(|it| it.is_public && it.login.is_some() == it.audience.is_some());
        let unfinished = if assignment.record == Record::Postponed {
            Some(Problem::new(Reason::Creating, format!("giving the names around {name} records of their own first")))
        } else if !is_open || !has_record {
            Some(Problem::new(Reason::Creating, format!("publishing {recorded}")))
        } else {
            (self.progress.is_pending)(Some(name)).then(|| self.lag(name))
        };
        HostReport {
            name: name.clone(),
            obstacle: own
                .or(unheld)
                .or(of_record)
                .map(obstacle)
                .or_else(|| self.unready.clone())
                .or(unfinished.map(obstacle)),
            awaits_claim,
            has_record: has_record && self.progress.status.activated_at.is_some(),
            caveat: assignment
                .exemptions
                .refusal
                .clone()
                .map(|it| Fault::of_problem(Scope::Note, *it))
                .or_else(|| self.caveat(name, recorded, namespace)),
        }
    }

    /// Why a route is closed at a hostname whose login is `login`.
    fn login_conflict(&self, attached: &Attached, name: &Hostname, login: Option<&Login>) -> Option<Problem> {
        let message = match (&attached.route.login, login) {
            (None, Some(Login::Unreadable(why))) => format!("{name} is closed: {why}"),
            (Some(own @ Login::Wanted(..)), _) if login != Some(own) => {
                let why = match objection(self.progress.config, &self.translation.parent, own, name) {
                    _ if attached.route.is_narrow && attached.route.hostnames.is_empty() => {
                        "a login belongs to a hostname, and this rule names none".into()
                    }
                    why => why.unwrap_or_else(|| "an older route gives that hostname another login".into()),
                };
                format!("it is closed at {name}, since {why}")
            }
            _ => return None,
        };
        Some(Problem::new(Reason::AccessConflict, message))
    }

    fn lag(&self, name: &Hostname) -> Problem {
        match self.progress.status.conditions.iter().any(|condition| condition.reason == Reason::TableNotConfirmed) {
            true => Problem::new(
                Reason::TableNotConfirmed,
                format!("the pods lack the latest routes of {name}, and are being replaced"),
            ),
            false => Problem::new(Reason::Creating, format!("waiting for the pods to have the routes of {name}")),
        }
    }

    fn caveat(&self, name: &Hostname, recorded: &Hostname, namespace: &str) -> Option<Fault> {
        let Progress { config, status, .. } = *self.progress;
        let note = |problem: Problem| Fault::of_problem(Scope::Note, problem);
        if self.translation.parent.is_a_gateway() && config.domains.check_for_gateway(name, namespace).is_err() {
            return Some(note(config.held_back(&format!("the new domains would take {name} down"))));
        }
        let Some(warning) = self.statuses.get(recorded).and_then(|status| status.warnings.first()) else {
            let rollout =
                status.condition(ConditionType::Degraded).filter(|it| it.reason == Reason::ConnectorNotReady)?;
            return Some(note(Problem::new(Reason::ConnectorNotReady, &rollout.message)));
        };
        let reason: Reason = warning.parse().ok()?;
        // The Tunnel's condition explains the warning of the first hostname that has it, which may be another team's.
        let first = status.hostnames.iter().find(|it| it.warnings.contains(warning)).map(|it| &it.name);
        let explained = status.conditions.iter().find(|it| it.reason == *warning).filter(|_| first == Some(recorded));
        let message = match (explained, reason) {
            (Some(condition), _) => condition.message.clone(),
            (None, Reason::HostnameTooDeep) => format!("{recorded} is too deep for Cloudflare's free certificate"),
            (None, Reason::AdminsApplication) => {
                format!("an Access application of the admin's decides who reaches some paths of {recorded}")
            }
            (None, _) => format!("{recorded} took visitors from someone else's wildcard"),
        };
        Some(note(Problem::new(reason, message)))
    }
}

fn obstacle(problem: Problem) -> Fault {
    Fault::of_problem(Scope::Rule, problem)
}
