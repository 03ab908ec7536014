//! Invariants 10 and 12: a request that is served goes on being served, until someone asks for
//! something else at that very hostname and path.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Case, Verdict};
use crate::scenario::{
    action::{Action, ServiceState},
    cast::{Name, Probe, SERVICES, Spec},
    picture::TunnelState,
    story::Story,
};

/// How long after the faults end the operator may still be waiting one out.
const AFTERMATH: Duration = Duration::from_secs(75);

/// Long enough for routers to confirm a table.
const CONFIRMATION: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
struct Promise {
    by: Name,
    service: &'static str,
    strength: Strength,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Strength {
    /// No fault excuses it.
    Firm,
    /// A login or a restriction of its Tunnel is changing. To fail closed comes first, so a fault excuses it.
    Closing,
    /// It is moving to another Tunnel. A fault, or any other change, excuses it.
    Moving,
}

pub struct Promises {
    /// One for each probe.
    all: Vec<Option<Promise>>,
    /// When something last happened that the Tunnel's status may not show yet.
    touched: BTreeMap<Name, Duration>,
    /// The same, for every Tunnel.
    all_touched: Duration,
    /// Those whose hostnames began or ceased to share a login since the last rest.
    regrouped: BTreeSet<Name>,
    /// When each Tunnel's restrictions last changed, until its routers have had an untroubled time to confirm that.
    restricted: BTreeMap<Name, Duration>,
    troubled_until: Duration,
    lag: Duration,
    old_cluster_serves: bool,
    pub kept: u64,
}

impl Promises {
    pub fn new(probes: usize, lag: Duration, old_cluster_serves: bool) -> Self {
        let (touched, all_touched, regrouped, restricted, troubled_until, kept) = Default::default();
        Self {
            all: vec![None; probes],
            touched,
            all_touched,
            regrouped,
            restricted,
            troubled_until,
            lag,
            old_cluster_serves,
            kept,
        }
    }

    pub fn start_afresh(&mut self) {
        self.troubled_until = Duration::ZERO;
        self.regrouped.clear();
    }

    pub fn note(&mut self, case: &Case, before: &Story, action: &Action) {
        let (story, now) = (case.story, case.picture.time);
        if !matches!(action, Action::Wait(_)) {
            self.drop_if(|promise| promise.strength == Strength::Moving);
        }
        match action {
            Action::Put(name, spec) => {
                self.touched.insert(*name, now);
                if before
                    .spec(*name)
                    .is_some_and(|old| restrictions(before, *name, old) != restrictions(story, *name, spec))
                {
                    self.weaken(case, |by| by == *name);
                }
                // A restricted Ingress or HTTPRoute closes its path on whichever of its namespace's Tunnels has it.
                if name.is_generated() && spec.sites.iter().any(|site| site.withholds_admin || site.is_closed) {
                    let may_have_it = |by: Name| by.namespace == name.namespace || by.is_gateway();
                    self.weaken(case, may_have_it);
                    self.touched.extend(story.wanted().filter(|(it, _)| may_have_it(*it)).map(|(it, _)| (it, now)));
                }
                // A hostname has no application while it moves from one to another.
                if before.spec(*name).is_some_and(|old| old.has_shared_login() != spec.has_shared_login()) {
                    self.regrouped.insert(*name);
                    self.drop_if(|promise| promise.by == *name);
                }
            }
            Action::Service(namespace, service, state) => {
                let was = before.service(namespace, service);
                let users = story.wanted().filter(|(name, spec)| name.namespace == *namespace && spec.uses(service));
                for (name, _) in users {
                    self.touched.insert(name, now);
                    // Only a Tunnel's own routes keep a Service that has gone.
                    self.drop_if(|promise| promise.by == name && promise.service == *service && name.is_generated());
                    if [was, *state].contains(&ServiceState::Forbidden) {
                        self.weaken(case, |by| by == name);
                    }
                }
            }
            Action::Replace { old, heir } => {
                let is_alone = |spec: &Spec| {
                    spec.sites
                        .iter()
                        .all(|site| story.wanted().filter(|(_, it)| it.site(site.host).is_some()).count() == 1)
                };
                let can_move = story.spec(*heir).is_some_and(|spec| is_alone(spec) && !spec.has_shared_login())
                    && story.slip.is_none()
                    && case.picture.tunnel(*old).is_some_and(TunnelState::is_ready)
                    && self.is_quiet(*old, now);
                for promise in self
                    .all
                    .iter_mut()
                    .flatten()
                    .filter(|it| it.by == *old && it.strength == Strength::Firm && can_move)
                {
                    (promise.by, promise.strength) = (*heir, Strength::Moving);
                }
            }
            Action::DefaultLogin(_) => {
                self.weaken(case, |by| story.spec(by).is_some_and(|spec| spec.login.is_none() || spec.exempts))
            }
            Action::Restore(_) if self.old_cluster_serves => {
                self.all.iter_mut().flatten().for_each(|it| it.strength = Strength::Moving)
            }
            Action::Restore(_) => self.drop_if(|_| true),
            _ => {}
        }
        // A Gateway's router closes a hostname as soon as it gains a login, and opens it once Access has that.
        let has_login = |story: &Story, name: Name| story.spec(name).is_some_and(|spec| story.login(spec).is_some());
        self.drop_if(|it| it.by.is_gateway() && !has_login(before, it.by) && has_login(story, it.by));
        if matches!(action, Action::DefaultLogin(_) | Action::Misconfiguration(_) | Action::Restore(_)) {
            self.all_touched = now;
        }
        if matches!(
            action,
            Action::Call(..) | Action::Outage(_) | Action::Crash | Action::NewLeader | Action::Misconfiguration(_)
        ) {
            self.troubled_until = now + AFTERMATH;
        }
        for (promise, probe) in self.all.iter_mut().zip(case.probes) {
            promise.take_if(|it| {
                story.expected(it.by, probe) != Some(it.service) || case.is_meddled_with(it.by, probe.host)
            });
        }
    }

    pub fn judge(&mut self, case: &Case) -> Verdict {
        let Case { story, picture, .. } = *case;
        if story.has_armed_faults || !story.outages.is_empty() {
            self.troubled_until = picture.time + AFTERMATH;
        }
        if picture.time < self.troubled_until {
            self.drop_if(|promise| promise.strength != Strength::Firm);
        } else {
            self.restricted.retain(|_, at| picture.time < *at + CONFIRMATION);
        }
        // Nothing can stop an old write from landing on top of a newer one.
        if picture.has_late_calls {
            self.drop_if(|_| true);
        }
        if !case.is_awake() || picture.has_late_calls {
            self.all_touched = picture.time;
        }
        let mut server: Option<(&str, Option<(Name, Strength)>)> = None;
        for (index, (probe, answer)) in case.probes.iter().zip(&picture.answers).enumerate() {
            if let Some(Promise { by, service, .. }) = self.all[index] {
                if story.service(by.namespace, service) == ServiceState::Missing {
                    continue;
                }
                if *answer != Some((by.namespace, service)) {
                    return Err(format!("10: {probe:?} was served by {service} of {by:?}, and now gets {answer:?}"));
                }
                self.kept += 1;
            }
            // An exempt path is closed while its application and its rules change.
            let Some((_, service)) = answer.filter(|_| !probe.is_for_hooks()) else { continue };
            let found = server.filter(|(host, _)| *host == probe.host);
            let (_, vouching) = *server.insert(found.unwrap_or_else(|| (probe.host, self.vouching(case, probe.host))));
            if let Some((by, strength)) = vouching.filter(|(by, _)| story.expected(*by, probe) == Some(service))
                && self.all[index].is_none_or(|old| old.strength != Strength::Firm && strength == Strength::Firm)
            {
                self.all[index] = Some(Promise { by, service, strength });
            }
        }
        Ok(())
    }

    /// The hostnames that no fault excuses, and who serves each.
    pub fn firm(&self, probes: &[Probe]) -> impl Iterator<Item = (&'static str, Name)> {
        let promised = probes.iter().zip(&self.all).filter_map(|(probe, promise)| Some((probe.host, (*promise)?)));
        promised.filter(|(_, promise)| promise.strength == Strength::Firm).map(|(host, promise)| (host, promise.by))
    }

    /// The Tunnel that serves a hostname, if its status is up to date and says so.
    fn vouching(&self, case: &Case, host: &str) -> Option<(Name, Strength)> {
        let tunnel = case.picture.server(host).filter(|it| it.is_observed && it.has_rules_hash && it.holds(host))?;
        let (name, intent) = case.story.intent_of(tunnel)?;
        let is_sound = |reason: &Option<String>| {
            reason.as_deref().is_none_or(|it| ["ServiceNotFound", "CaNotFound"].contains(&it))
        };
        let held = || tunnel.hostnames.iter().filter(|state| state.held);
        let is_forbidden = |service| {
            intent.spec.uses(service) && case.story.service(name.namespace, service) == ServiceState::Forbidden
        };
        let is_in_force = held().all(|state| state.published && is_sound(&state.reason))
            && !self.restricted.contains_key(&name)
            && !SERVICES.into_iter().any(is_forbidden)
            && case.story.login(&intent.spec).is_none_or(|_| tunnel.guarded == held().count());
        let is_well = !self.regrouped.contains(&name)
            && held().any(|state| state.name == host && state.published && state.reason.is_none());
        let may_vouch = is_well && self.is_quiet(name, case.picture.time) && !case.is_meddled_with(name, host);
        may_vouch
            .then_some((name, if is_in_force { Strength::Firm } else { Strength::Closing }))
            .filter(|(_, strength)| *strength == Strength::Firm || case.picture.time >= self.troubled_until)
    }

    fn is_quiet(&self, name: Name, now: Duration) -> bool {
        self.touched.get(&name).copied().unwrap_or_default().max(self.all_touched) + self.lag <= now
    }

    fn weaken(&mut self, case: &Case, is_concerned: impl Fn(Name) -> bool) {
        let concerned = case.story.wanted().map(|(name, _)| name).filter(|name| is_concerned(*name));
        self.restricted.extend(concerned.map(|name| (name, case.picture.time)));
        self.all.iter_mut().flatten().filter(|it| is_concerned(it.by)).for_each(|it| it.strength = Strength::Closing);
    }

    fn drop_if(&mut self, is_excused: impl Fn(&Promise) -> bool) {
        self.all.iter_mut().for_each(|promise| *promise = promise.filter(|promise| !is_excused(promise)));
    }
}

/// All that a Tunnel is to keep closed.
fn restrictions(story: &Story, name: Name, spec: &Spec) -> impl PartialEq + use<> {
    let withheld: Vec<&str> = spec.sites.iter().filter(|site| site.withholds_admin).map(|site| site.host).collect();
    let closed: Vec<&str> = spec.sites.iter().filter(|site| site.is_closed).map(|site| site.host).collect();
    let forbidden = story.broken_services().filter(|&(namespace, service)| {
        namespace == name.namespace
            && spec.uses(service)
            && story.service(namespace, service) == ServiceState::Forbidden
    });
    (story.login(spec), spec.has_exemption(), withheld, closed, forbidden.collect::<Vec<_>>())
}
