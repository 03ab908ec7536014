//! The status of a Tunnel that was admitted, however far it got.

use chrono::SubsecRound;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::{
    base_status,
    conditions::{fault_condition, true_unless, waiting},
    creating, logins,
};
use crate::{
    controller::{
        claims::{Claim, ClaimState, Claims},
        desired::{self, Endpoint},
        observed::ZoneLookup,
        plan::{
            foreign_apps,
            hostname::{Host, State},
            login, router,
            view::View,
            wildcard,
        },
    },
    resource::{AccessStatus, ConditionType, Hostname, Phase, Problem, Reason, TunnelStatus},
};

/// What planning found out about a Tunnel, from which its status is built.
pub struct Progress<'a> {
    pub claims: &'a Claims,
    pub endpoints: &'a [Endpoint],
    /// One for each claim, in the same order, and then the hostnames that are leaving.
    pub hosts: Vec<Host>,
    /// Whether anything is asked of Cloudflare.
    pub is_started: bool,
    pub uses_access: bool,
    /// Whether Cloudflare has the rules that are wanted.
    pub has_rules: bool,
    pub rules_hash: Option<String>,
    pub access: Option<AccessStatus>,
    /// Set only while nothing is open that should be closed.
    pub restrictions_hash: Option<String>,
    /// Why the tunnel, its token or its rules are late.
    pub delay: Option<Problem>,
    /// Set if the connector must not run.
    pub overdue: Option<Problem>,
    /// None if no connector is needed yet.
    pub connector: Option<Result<(), Problem>>,
    /// Problems that need not keep the Tunnel from serving, the most important first.
    pub degraded: Vec<Problem>,
    pub foreign_connectors: Option<Problem>,
}

/// Puts the hostnames that are held, and those that are leaving, in the order of the claims.
pub fn hosts(claims: &Claims, mut held: Vec<Host>, mut leaving: Vec<Host>) -> Vec<Host> {
    let mut hosts = Vec::new();
    for Claim { name, standing } in &claims.hostnames {
        let left = take_host(&mut leaving, name);
        if let Some(host) = take_host(&mut held, name) {
            hosts.push(host);
            continue;
        }
        let (state, problem) = match standing {
            ClaimState::Held => (State::Claimed, None),
            ClaimState::Waiting(problem) => (State::Waiting, Some(problem.clone())),
            ClaimState::Refused(problem) => (State::Refused, Some(problem.clone())),
        };
        hosts.push(Host {
            name: name.clone(),
            state,
            problem,
            held: state == State::Claimed || left.as_ref().is_some_and(|host| host.held),
            waiting: state == State::Waiting,
            published: left.is_some_and(|host| host.published),
        });
    }
    hosts.extend(leaving.into_iter().filter(|host| host.held || host.published));
    hosts
}

fn take_host(hosts: &mut Vec<Host>, name: &Hostname) -> Option<Host> {
    let index = hosts.iter().position(|host| host.name == *name)?;
    Some(hosts.remove(index))
}

impl<'a> Progress<'a> {
    pub fn unstarted(claims: &'a Claims, endpoints: &'a [Endpoint]) -> Self {
        let mut hosts = hosts(claims, Vec::new(), Vec::new());
        for (host, endpoint) in hosts.iter_mut().zip(endpoints).filter(|(host, _)| host.held) {
            host.problem = endpoint.problem().cloned();
        }
        Self {
            claims,
            endpoints,
            hosts,
            is_started: false,
            uses_access: false,
            has_rules: false,
            rules_hash: None,
            access: None,
            restrictions_hash: None,
            delay: None,
            overdue: None,
            connector: None,
            degraded: Vec::new(),
            foreign_connectors: None,
        }
    }

    pub fn status(self, view: &View) -> TunnelStatus {
        let (stored, is_serving) = (view.status(), self.is_serving(view));
        let activated_at = stored.activated_at.or(is_serving.then(|| view.now.wall.trunc_subsecs(0)));
        let phase = match self.first_problem(view) {
            Some(problem) if !is_serving && !problem.reason.is_transient() => Phase::Pending,
            _ if activated_at.is_some() => Phase::Active,
            _ => Phase::Creating,
        };
        let warnings: Vec<Vec<Problem>> = self.hosts.iter().map(|host| self.warnings(view, host)).collect();
        let has_trusted_login =
            self.access.as_ref().is_some_and(|access| !access.policy_hash.is_empty() && !access.audiences.is_empty());
        let has_secret = view.facts.workload.last().is_some_and(|workload| workload.token.is_some());
        let hostname = |(host, warnings): (&Host, &Vec<Problem>)| {
            host.status(view, logins::last_in_force(view, self.access.as_ref(), host), warnings)
        };
        TunnelStatus {
            phase: Some(phase),
            url: self.url(view),
            hostnames: self.hosts.iter().zip(&warnings).map(hostname).collect(),
            // An id is kept until there is another, since a token may just be unable to see the tunnel.
            tunnel_id: view.facts.tunnel.last().map(ToString::to_string).or(stored.tunnel_id.clone()),
            base_domain: Some(self.claims.base.clone()),
            uses_cloudflare: self.is_started,
            uses_access: self.uses_access,
            protected: has_trusted_login || (stored.protected && self.may_have_a_login(view)),
            secret_name: has_secret.then(|| view.tunnel().child_name()).or(stored.secret_name.clone()),
            conditions: self.conditions(view, &warnings.concat()),
            rules_hash: self.rules_hash,
            access: self.access.filter(|_| self.uses_access),
            restrictions_hash: self.restrictions_hash,
            routed: router::has_taken_over(view),
            activated_at,
            ..base_status(view)
        }
    }

    fn conditions(&self, view: &View, hostname_warnings: &[Problem]) -> Vec<Condition> {
        use ConditionType::{
            Admitted, AnnotationsIgnored, CertificateNotCovered, ConnectorReady, Degraded, HasForeignConnector,
            PathHasAsterisk, PathHasOtherLogin, Published, Ready, ShadowsWildcard,
        };
        let unready = self.first_problem(view);
        let (serving, connected) = match view.is_local() {
            true => ("the owner's cloudflared may serve", "its owner can read the token"),
            false => ("serving", "a cloudflared pod is connected"),
        };
        let mut conditions = match &unready {
            Some(problem) => waiting(view, problem),
            None => {
                let message = format!("{serving} {}", self.url(view).unwrap_or_default());
                vec![true_unless(view, Ready, None, message.trim_end())]
            }
        };
        conditions.push(true_unless(
            view,
            Admitted,
            self.admission_problem().as_ref(),
            "it has its slot and its hostnames",
        ));
        if self.is_started {
            conditions.push(true_unless(
                view,
                Published,
                self.publication_problem(view).as_ref(),
                "Cloudflare has its rules and records",
            ));
        }
        if let Some(connector) = &self.connector {
            conditions.push(true_unless(view, ConnectorReady, connector.as_ref().err(), connected));
        }
        let degradation = self.degraded.first().filter(|problem| Some(*problem) != unready.as_ref());
        conditions.extend(degradation.map(|problem| fault_condition(view, Degraded, problem)));
        let first = |reason: Reason| hostname_warnings.iter().find(|warning| warning.reason == reason).cloned();
        let warnings = [
            (CertificateNotCovered, first(Reason::HostnameTooDeep)),
            (ShadowsWildcard, first(Reason::ForeignWildcard)),
            (PathHasOtherLogin, first(Reason::AdminsApplication)),
            (HasForeignConnector, self.foreign_connectors.clone()),
            (PathHasAsterisk, asterisk_warning(view)),
            (AnnotationsIgnored, view.routes().and_then(|routes| routes.ignored_annotations.clone())),
        ];
        for (kind, problem) in warnings {
            if let Some(problem) = problem {
                conditions.push(fault_condition(view, kind, &problem));
            }
        }
        conditions
    }

    fn wanted(&self) -> impl Iterator<Item = &Host> + Clone {
        self.hosts.iter().take(self.claims.hostnames.len())
    }

    fn claimed(&self) -> impl Iterator<Item = &Host> + Clone {
        self.wanted().filter(|host| !matches!(host.state, State::Waiting | State::Refused))
    }

    fn first_problem(&self, view: &View) -> Option<Problem> {
        let connector = || match &self.connector {
            Some(result) => result.clone().err(),
            None => Some(self.delay.clone().unwrap_or_else(|| creating(view))),
        };
        self.overdue
            .clone()
            .or_else(|| self.admission_problem())
            .or_else(|| self.publication_problem(view))
            .or_else(connector)
    }

    fn admission_problem(&self) -> Option<Problem> {
        self.wanted().find(|host| matches!(host.state, State::Waiting | State::Refused))?.problem.clone()
    }

    fn publication_problem(&self, view: &View) -> Option<Problem> {
        let problems = self.claimed().filter_map(|host| host.problem.as_ref());
        if let Some(problem) = problems.min_by_key(|problem| problem.reason.is_routine()) {
            return Some(problem.clone());
        }
        if self.has_rules && self.claimed().all(Host::is_reachable) {
            return None;
        }
        // A hostname that is still served elsewhere waits for the connector too.
        let is_inheriting = self.claimed().any(|host| host.state == State::Inheriting);
        let connector_problem = self.connector.clone().and_then(Result::err).filter(|_| is_inheriting);
        Some(self.delay.clone().or(connector_problem).unwrap_or_else(|| creating(view)))
    }

    /// Whether any request can be served, even if some routes are broken.
    fn is_serving(&self, view: &View) -> bool {
        let mut hostnames = self.wanted().zip(self.endpoints);
        let any_route = hostnames.any(|(host, endpoint)| {
            host.is_reachable() && (endpoint.routes.is_served || view.tunnel().spec.router.is_some())
        });
        (any_route || view.belongs_to_gateway()) && self.has_rules && self.connector == Some(Ok(()))
    }

    fn may_have_a_login(&self, view: &View) -> bool {
        let is_a_login = |name: &Hostname| {
            let mut apps = view.apps().possible(name).filter(|app| login::is_own(view, name, app));
            view.apps().is_unread(name) || apps.any(|app| !app.policies.is_bypass())
        };
        self.uses_access && (view.is_protected() || self.hosts.iter().any(|host| is_a_login(&host.name)))
    }

    fn url(&self, view: &View) -> Option<String> {
        // A resolver that is asked too early caches for half an hour that the hostname does not exist.
        let is_early =
            |host: &Host| host.problem.as_ref().is_some_and(|problem| problem.reason == Reason::DnsPropagating);
        let is_up =
            |host: &Host| (host.published && !is_early(host)) || (self.is_started && host.state == State::Manual);
        let is_published = self.hosts.first().is_some_and(|first| first.held && is_up(first));
        self.endpoints.first().filter(|_| is_published).map(|first| desired::url(view.tunnel(), first))
    }

    fn warnings(&self, view: &View, host: &Host) -> Vec<Problem> {
        if matches!(host.state, State::Waiting | State::Refused) || host.is_leaving() {
            return Vec::new();
        }
        let mut warnings = Vec::new();
        if self.is_started {
            warnings.extend(depth_warning(view, &host.name));
        }
        if !matches!(host.state, State::Manual | State::Blocked) {
            warnings.extend(wildcard::warning(view, &host.name));
        }
        warnings.extend(foreign_apps::path_warning(view, &host.name));
        warnings
    }
}

fn depth_warning(view: &View, name: &Hostname) -> Option<Problem> {
    let ZoneLookup::Found(zone, _) = view.locate(name) else { return None };
    (name.depth_below(&zone.name)? > 1).then(|| {
        let message = format!(
            "Cloudflare's free certificate covers one level below {}, so HTTPS to {name} fails \
             unless the zone has an advanced certificate for it",
            zone.name
        );
        Problem::new(Reason::HostnameTooDeep, message)
    })
}

/// People copy `/api/*` from cloudflared's files, where it is a regular expression.
fn asterisk_warning(view: &View) -> Option<Problem> {
    let spec = &view.tunnel().spec;
    let route_paths = spec.routes.iter().filter_map(|route| route.path.as_deref());
    let path =
        route_paths.chain(spec.withheld.iter().map(|withheld| &*withheld.path)).find(|path| path.contains('*'))?;
    let prefix = path.split('*').next().unwrap_or_default().trim_end_matches(['.', '/']);
    let message = format!(
        "the * in path {path} matches only an asterisk: write {}, which takes all below it too",
        if prefix.is_empty() { "/" } else { prefix }
    );
    Some(Problem::new(Reason::LiteralAsterisk, message))
}
