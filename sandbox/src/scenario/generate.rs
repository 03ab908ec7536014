//! Draws operations. Each depends only on its own random numbers and on how things stand, so a
//! failing run can be shrunk by leaving some out.

use std::time::Duration;

use rand::{
    RngExt,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};

use super::{
    action::{Action, CallFault, Meddling, Misconfiguration, Outage, ServiceState},
    cast::{HOSTS, Login, NAMESPACES, Name, ONE, SERVICES, Site, Spec, TEAM_HOSTS, TWO},
    picture::Picture,
    story::Story,
};
use crate::Target;

const NAMES: [&str; 5] = ["t0", "t1", "t2", "t3", "t4"];
const OWNERS: [&str; 2] = ["dev-0", "dev-1"];
const LOGINS: [Option<Login>; 4] = [None, Some(&[ONE]), Some(&[TWO]), Some(&[ONE, TWO])];

#[derive(Debug)]
pub struct Operation {
    /// What it is counted as.
    pub kind: String,
    pub actions: Vec<Action>,
}

/// A stretch of operations, after which everything must come right.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    /// Whether it has no faults. Some changes must then lose no request.
    pub is_calm: bool,
    /// Whether its first operation is yet to come, so that all is at rest.
    pub is_fresh: bool,
}

impl Round {
    pub const LENGTH: u64 = 50;

    pub fn draw(rng: &mut StdRng) -> Self {
        Self { is_calm: rng.random_ratio(1, 4), is_fresh: true }
    }

    pub fn next(&mut self, story: &Story, picture: &Picture, rng: &mut StdRng) -> Operation {
        let is_fresh = std::mem::take(&mut self.is_fresh);
        let mut draw = Draw { story, picture, rng };
        loop {
            let drawn = match draw.rng.random_range(0..100) {
                0..20 if is_fresh => draw.slip_at_rest(),
                20..45 if is_fresh => draw.restore(),
                0..13 => draw.create(),
                13..16 => draw.move_in(),
                16..36 => draw.edit(),
                36..38 => draw.close_route(),
                38..40 => draw.copy_route(),
                40..50 => draw.end(),
                50..54 => draw.move_hostname(),
                54..57 => draw.ingress(),
                57..61 => draw.gateway(),
                61..66 => draw.backend(),
                66..71 => draw.meddle(),
                71..72 => draw.settings(),
                _ if self.is_calm => None,
                72..73 => draw.edit_behind_routers(),
                73..91 => draw.fault(),
                _ => one("faults end", Action::Heal(None)),
            };
            if let Some(operation) = drawn {
                return operation;
            }
        }
    }

    /// The outage that goes on at first when a round ends. A lost zone must hold up no other, and routers that get no
    /// table must be replaced.
    pub fn lasting_outage(story: &Story) -> Option<Outage> {
        [Outage::ZoneLost, Outage::Tables].into_iter().find(|outage| story.outages.contains(outage))
    }

    /// What ends a round.
    pub fn end(story: &Story, lasting: Option<Outage>) -> Vec<Action> {
        let services =
            story.broken_services().map(|(namespace, name)| Action::Service(namespace, name, ServiceState::Normal));
        let authorities = story.lost_authorities.iter().map(|namespace| Action::Authority(namespace, Some(0)));
        let closed = story.wanted().filter(|(_, spec)| spec.sites.iter().any(|site| site.is_closed));
        let reopened = closed.map(|(name, spec)| {
            let sites = spec.sites.iter().map(|&site| Site { is_closed: false, ..site }).collect();
            Action::Put(name, Spec { sites, ..spec.clone() })
        });
        let mended =
            services.chain(authorities).chain(reopened).chain(story.slip.map(|_| Action::Misconfiguration(None)));
        [Action::Heal(lasting), Action::Tidy].into_iter().chain(mended).collect()
    }
}

struct Draw<'a> {
    story: &'a Story,
    picture: &'a Picture,
    rng: &'a mut StdRng,
}

fn one(kind: &str, action: Action) -> Option<Operation> {
    Some(Operation { kind: kind.into(), actions: vec![action] })
}

impl Draw<'_> {
    fn create(&mut self) -> Option<Operation> {
        let namespace = self.pick(&NAMESPACES)?;
        let name = self.free_name(namespace)?;
        let (is_local, login) = (self.rng.random_ratio(1, 4), self.pick(&LOGINS)?.filter(|_| self.rng.random()));
        let owner = self.pick(&OWNERS).filter(|_| is_local || self.rng.random_ratio(1, 4));
        let (shares, exempts) = (self.rng.random_ratio(1, 3), self.rng.random_ratio(1, 4));
        let mut spec = Spec { sites: Vec::new(), login, shares, exempts, owner, is_local };
        for _ in 0..if is_local { 1 } else { self.rng.random_range(1..=3) } {
            spec.sites.extend(self.site(name, &spec));
        }
        one(if is_local { "create a local Tunnel" } else { "create" }, Action::Put(name, spec))
            .filter(|it| has_sites(&it.actions))
    }

    fn move_in(&mut self) -> Option<Operation> {
        let Operation { actions, .. } = self.create()?;
        let Some(Action::Put(_, spec)) = actions.first() else { return None };
        let host = spec.sites.iter().map(|site| site.host).find(|host| self.picture.record(host).is_none())?;
        let actions = [Action::Meddle(Meddling::AddOldRecord, host)].into_iter().chain(actions).collect();
        Some(Operation { kind: "move in".into(), actions })
            .filter(|_| !host.starts_with('*') && !TEAM_HOSTS.contains(&host))
    }

    fn edit(&mut self) -> Option<Operation> {
        let (name, mut spec) = self.tunnel()?;
        let at = self.rng.random_range(0..spec.sites.len());
        let kind = match self.rng.random_range(0..if spec.is_local { 2 } else { 9 }) {
            0 => {
                spec.sites[at] = self.site(name, &spec)?;
                "change a hostname"
            }
            1 => {
                spec.login = self.pick(&LOGINS).filter(|login| *login != spec.login)?;
                "change the login"
            }
            2 if spec.sites.len() < 3 => {
                spec.sites.push(self.site(name, &spec)?);
                "add a hostname"
            }
            2 | 3 => {
                spec.sites.remove(at);
                "remove a hostname"
            }
            4 => {
                spec.sites[at].service = if spec.sites[at].service == "web" { "tls" } else { "web" };
                "change a Service"
            }
            5 => {
                spec.sites[at].has_api ^= true;
                "add or remove a path"
            }
            6 if spec.login.is_some() => {
                spec.shares ^= true;
                "share the login, or stop"
            }
            7 if spec.login.is_some() => {
                spec.exempts ^= true;
                "exempt a path, or stop"
            }
            _ => {
                spec.sites[at].withholds_admin ^= true;
                "withhold or release a path"
            }
        };
        one(kind, Action::Put(name, spec)).filter(|it| has_sites(&it.actions))
    }

    fn edit_behind_routers(&mut self) -> Option<Operation> {
        let Operation { actions: edit, .. } = if self.rng.random() { self.edit()? } else { self.gateway()? };
        let outages = [Outage::Tables, Outage::Pods].map(Action::Outage);
        // Longer than the oracle lets a status be wrong.
        let actions = outages.into_iter().chain(edit).chain([Action::Wait(Duration::from_secs(140))]).collect();
        Some(Operation { kind: "edit while routers get no table".into(), actions })
    }

    fn close_route(&mut self) -> Option<Operation> {
        let (name, mut spec, at) = self.served_route()?;
        spec.sites[at].is_closed ^= true;
        one("close or open an Ingress or an HTTPRoute", Action::Put(name, spec))
    }

    fn copy_route(&mut self) -> Option<Operation> {
        let (name, mut spec, at) = self.served_route().filter(|(name, ..)| name.is_gateway())?;
        let site = Some(&mut spec.sites[at]).filter(|site| TEAM_HOSTS.contains(&site.host))?;
        site.has_rival ^= true;
        one("a rival copies an HTTPRoute, or gives up", Action::Put(name, spec))
    }

    /// The index of a site whose Ingress or HTTPRoute surely holds its hostname.
    fn served_route(&mut self) -> Option<(Name, Spec, usize)> {
        let all: Vec<(Name, &Spec)> = self.story.wanted().filter(|(name, _)| name.is_generated()).collect();
        let (name, spec) = self.pick(&all)?;
        let at = self.rng.random_range(0..spec.sites.len());
        let server = self.picture.server(spec.sites[at].host)?;
        (server.is(name) && server.is_ready() && self.story.outages.is_empty()).then(|| (name, spec.clone(), at))
    }

    fn end(&mut self) -> Option<Operation> {
        // Seldom while there are few, so that there is something to break.
        let is_due = self.story.wanted().count() > 3 || self.rng.random_ratio(1, 5);
        let (name, spec) = self.tunnel().filter(|_| is_due)?;
        if spec.is_local && self.rng.random() {
            one("a client dies", Action::Abandon(name))
        } else {
            one("delete", Action::Delete(name))
        }
    }

    fn move_hostname(&mut self) -> Option<Operation> {
        let (old, mut spec) = self.tunnel().filter(|(_, spec)| spec.owner.is_none())?;
        if self.rng.random() {
            let heir = self.free_name(old.namespace)?;
            let actions = vec![Action::Put(heir, spec), Action::Replace { old, heir }];
            return Some(Operation { kind: "rename a Tunnel".into(), actions });
        }
        let site = spec.sites.pop()?;
        let is_heir = |(name, other): &(Name, Spec)| {
            name.namespace == old.namespace && !other.is_local && other.site(site.host).is_none()
        };
        let (heir, mut other) = self.tunnel().filter(is_heir)?;
        other.sites.push(site);
        let mut actions = vec![Action::Put(old, spec), Action::Put(heir, other)];
        actions.shuffle(self.rng);
        Some(Operation { kind: "move a hostname".into(), actions }).filter(|it| has_sites(&it.actions))
    }

    fn ingress(&mut self) -> Option<Operation> {
        let name = Name { namespace: self.pick(&NAMESPACES)?, name: "ingress" };
        match self.story.spec(name) {
            Some(_) if self.rng.random() => one("delete the Ingresses", Action::Delete(name)),
            None if self.story.tunnels.contains_key(&name) => None,
            _ => {
                let site = Site { service: "web", ..self.site(name, &Spec::default())? };
                one("put Ingresses", Action::Put(name, Spec { sites: vec![site], ..Spec::default() }))
            }
        }
    }

    fn gateway(&mut self) -> Option<Operation> {
        let name = Name { namespace: self.pick(&NAMESPACES)?, name: "gateway-edge" };
        let mut spec = match self.story.spec(name) {
            Some(_) if self.rng.random_ratio(1, 4) => return one("delete a Gateway", Action::Delete(name)),
            None if self.story.tunnels.contains_key(&name) => return None,
            spec => spec.cloned().unwrap_or_default(),
        };
        let at = self.rng.random_range(0..spec.sites.len().max(1));
        let kind = match self.rng.random_range(0..if spec.sites.is_empty() { 1 } else { 6 }) {
            0 | 1 if spec.sites.len() < 3 => {
                let site = self.site(name, &spec)?;
                spec.sites.push(match self.pick(&["web", "web", "lent", "guest"])? {
                    "guest" => {
                        let host = self.pick(&TEAM_HOSTS).filter(|host| spec.site(host).is_none())?;
                        Site { service: "guest", ..Site::at(host) }
                    }
                    service => Site { service, ..site },
                });
                "add an HTTPRoute"
            }
            0..3 => {
                spec.sites.remove(at);
                "delete an HTTPRoute"
            }
            3 => {
                spec.login = self.pick(&LOGINS).filter(|login| *login != spec.login)?;
                "change a Gateway's login"
            }
            _ if spec.sites[at].service == "guest" => return None,
            4 => {
                spec.sites[at].has_api ^= true;
                "edit an HTTPRoute"
            }
            _ => {
                spec.sites[at].withholds_admin ^= true;
                "add or delete a restricted HTTPRoute"
            }
        };
        one(kind, Action::Put(name, spec)).filter(|it| has_sites(&it.actions))
    }

    fn backend(&mut self) -> Option<Operation> {
        let (namespace, service) = (self.pick(&NAMESPACES)?, self.pick(&SERVICES)?);
        let state = |state| Action::Service(namespace, service, state);
        match self.rng.random_range(0..10) {
            0..2 => one("change an authority", Action::Authority(namespace, Some(self.rng.random_range(0..3)))),
            2 => one("delete an authority", Action::Authority(namespace, None)),
            3 => one("restart pods", Action::RestartPods(self.tunnel()?.0)),
            4..6 => one("delete a Service", state(ServiceState::Missing)),
            6 => one("forbid a Service", state(ServiceState::Forbidden)),
            _ => {
                let (namespace, service) = self.pick(&self.story.broken_services().collect::<Vec<_>>())?;
                one("bring back a Service", Action::Service(namespace, service, ServiceState::Normal))
            }
        }
    }

    fn meddle(&mut self) -> Option<Operation> {
        use Meddling::*;
        let host = self.pick(&HOSTS)?;
        let is_here = |domain: &String| domain == host;
        let has_app = self.picture.apps.iter().any(is_here) && !self.picture.foreign_apps.iter().any(is_here);
        let meddling = match self.picture.record(host) {
            None if !host.starts_with('*') && self.rng.random_ratio(1, 3) => AddForeignApp,
            None => AddForeignRecord,
            Some(record) if record.tunnel_id().is_none() => DeleteRecord,
            Some(_) if has_app && self.rng.random() => self.pick(&[DeleteApp, OpenApp, RenameApp])?,
            Some(_) => {
                self.pick(&[DeleteRecord, UnproxyRecord, RepointRecord, DeleteTunnel, RenameTunnel, ReplaceRules])?
            }
        };
        // What loses its mark before a status names it can never be found again.
        let is_traceable = self
            .picture
            .server(host)
            .is_some_and(|it| it.is_ready() && (meddling != RenameApp || (it.guarded > 0 && it.holds(host))));
        one(&format!("dashboard: {meddling:?}"), Action::Meddle(meddling, host))
            .filter(|_| is_traceable || !meddling.is_harmless())
    }

    fn settings(&mut self) -> Option<Operation> {
        match self.rng.random_range(0..3) {
            0 => one("change the default login", Action::DefaultLogin(self.story.default_login.xor(Some(&[ONE, TWO])))),
            _ => one(
                "slip in the domains, or undo it",
                Action::Misconfiguration(self.story.slip.xor(Some(Misconfiguration::Domains))),
            ),
        }
    }

    /// Anything made meanwhile would rightly have the new names or marks, so nothing is.
    fn slip_at_rest(&mut self) -> Option<Operation> {
        let slip = match self.story.default_login {
            Some(_) if self.rng.random() => Misconfiguration::DefaultLogin,
            _ => {
                self.pick(&[Misconfiguration::BaseDomain, Misconfiguration::InstallId, Misconfiguration::IngressClass])?
            }
        };
        let is_plain =
            self.picture.tunnels.iter().all(|tunnel| tunnel.is_ready()) || slip != Misconfiguration::BaseDomain;
        // Longer than the oracle lets anything be open.
        let length = Duration::from_secs(if slip == Misconfiguration::DefaultLogin { 50 } else { 10 });
        let actions = vec![Action::Misconfiguration(Some(slip)), Action::Wait(length), Action::Misconfiguration(None)];
        is_plain.then(|| Operation { kind: format!("slip in the {slip:?}"), actions })
    }

    /// A local Tunnel does not come back: its client would make another.
    fn restore(&mut self) -> Option<Operation> {
        let mut names: Vec<Name> =
            self.story.wanted().filter(|(_, spec)| !spec.is_local).map(|(name, _)| name).collect();
        names.shuffle(self.rng);
        let fits_quotas = self.picture.tunnels.iter().all(|tunnel| tunnel.reason != "QuotaExceeded");
        let within = |owner| self.story.wanted().filter(|(_, spec)| spec.owner == Some(owner)).count() <= super::QUOTA;
        // Only a record tells which of two namespaces came first.
        let has_records = self.story.wanted().all(|(name, spec)| {
            let mut contested = spec.sites.iter().filter(|site| site.has_rival);
            contested.all(|site| self.picture.server(site.host).is_some_and(|server| server.is(name)))
        });
        one("restore the cluster", Action::Restore(names))
            .filter(|_| fits_quotas && has_records && OWNERS.into_iter().all(within))
    }

    fn fault(&mut self) -> Option<Operation> {
        use CallFault::*;
        use Outage::*;
        let (target, fault) = match self.rng.random_range(0..20) {
            0 => return one("crash", Action::Crash),
            1 => return one("new leader", Action::NewLeader),
            2..8 => {
                let outage = self.pick(&[
                    Cloudflare,
                    Cloudflare,
                    Access,
                    TokenRevoked,
                    ZoneLost,
                    Listings,
                    ApiServer,
                    Watches,
                    Pods,
                    Tables,
                ])?;
                return one(&format!("outage: {outage:?}"), Action::Outage(outage));
            }
            8..16 => (
                Target::Cloudflare,
                self.pick(&[Fails, IsThrottled, Hangs, LandsLate, LosesReply, CrashesBefore, CrashesAfter])?,
            ),
            _ => (Target::Kubernetes, self.pick(&[Fails, LosesReply, CrashesBefore, CrashesAfter])?),
        };
        one(&format!("a call to {target:?}: {fault:?}"), Action::Call(target, fault, self.rng.random_range(0..4)))
    }

    fn site(&mut self, name: Name, spec: &Spec) -> Option<Site> {
        let foreign = if name.namespace == "red" { "shop.apps.example.com" } else { "*.apps.example.com" };
        let host = self.pick(&HOSTS).filter(|&host| host != foreign && spec.site(host).is_none())?;
        if spec.is_local {
            return Some(Site::at(host));
        }
        let service = if self.rng.random_ratio(1, 4) { "tls" } else { "web" };
        let (has_api, withholds_admin) = (self.rng.random_ratio(1, 3), self.rng.random_ratio(1, 5));
        Some(Site { service, has_api, withholds_admin, ..Site::at(host) })
    }

    fn tunnel(&mut self) -> Option<(Name, Spec)> {
        let all: Vec<(Name, &Spec)> = self.story.wanted().filter(|(name, _)| !name.is_generated()).collect();
        self.pick(&all).map(|(name, spec)| (name, spec.clone()))
    }

    fn free_name(&mut self, namespace: &'static str) -> Option<Name> {
        Some(Name { namespace, name: self.pick(&NAMES)? }).filter(|name| !self.story.tunnels.contains_key(name))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> Option<T> {
        choices.choose(self.rng).copied()
    }
}

fn has_sites(actions: &[Action]) -> bool {
    actions.iter().all(|action| !matches!(action, Action::Put(_, spec) if spec.sites.is_empty()))
}
