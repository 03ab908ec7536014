//! Whether a Tunnel may exist, and which hostnames it gets. No I/O.

use std::sync::Arc;

use super::{
    Operator,
    ledger::{Ledger, Pool},
};
use crate::resource::{Hostname, Phase, Problem, Reason, Tunnel, Uid};

/// A free zone holds 200 records, and one owner must not be able to fill it.
const MAX_OWNED_HOSTNAMES: usize = 10;

pub enum Admission {
    /// The Tunnel fails, and is to hold nothing.
    Refused(Problem),
    /// It waits for a slot, and holds no hostname meanwhile.
    Queued(Problem),
    Admitted(Claims),
}

pub struct Claims {
    /// The hostname of the routes that name none.
    pub default: Hostname,
    /// Each hostname that the spec names, and why it is not held if it is not.
    pub wanted: Vec<(Hostname, Option<Problem>)>,
}

/// A Tunnel that failed is left alone until its spec changes or someone asks for a retry.
pub fn stays_failed(operator: &Operator, tunnel: &Tunnel) -> bool {
    let admin_relented = tunnel.state().ready_reason_is(Reason::AccessRequired) && !lacks_login(operator, tunnel);
    tunnel.state().phase == Some(Phase::Failed) && tunnel.is_observed() && !tunnel.asks_for_retry() && !admin_relented
}

fn lacks_login(operator: &Operator, tunnel: &Tunnel) -> bool {
    operator.settings.require_access && operator.settings.access(tunnel).is_none()
}

/// The ledger as the last leader left it: first what each status holds, then the queues.
pub fn rebuild_ledger(operator: &Operator) -> Ledger {
    let settings = &operator.settings;
    let mut ledger = Ledger::new(settings.max_tunnels as usize, settings.max_active_tunnels as usize);
    let mut tunnels: Vec<Arc<Tunnel>> = operator.tunnels.ours();
    tunnels.sort_by_key(|tunnel| (tunnel.created_at(), tunnel.full_name()));
    for tunnel in &tunnels {
        let status = tunnel.state();
        if status.uses_cloudflare || !status.hostnames.is_empty() {
            let hostnames = status.held_hostnames().cloned().map(Pool::Hostname);
            slots(tunnel).chain(hostnames).for_each(|pool| ledger.restore(tunnel, pool));
        }
    }
    for tunnel in tunnels.iter().filter(|tunnel| tunnel.deleted_at().is_none() && !stays_failed(operator, tunnel)) {
        admit(operator, &mut ledger, tunnel);
    }
    ledger
}

pub fn admit(operator: &Operator, ledger: &mut Ledger, tunnel: &Tunnel) -> Admission {
    let mut desk = Desk { operator, ledger, tunnel };
    desk.admit().unwrap_or_else(Admission::Refused)
}

/// The owner's first, so that a Tunnel over its quota takes nothing from the install.
fn slots(tunnel: &Tunnel) -> impl Iterator<Item = Pool> {
    tunnel.spec.owner.clone().map(Pool::Owner).into_iter().chain([Pool::Install])
}

struct Desk<'a> {
    operator: &'a Operator,
    ledger: &'a mut Ledger,
    tunnel: &'a Tunnel,
}

impl Desk<'_> {
    fn admit(&mut self) -> Result<Admission, Problem> {
        let Self { operator, tunnel, .. } = *self;
        if tunnel.namespace_name() == operator.namespace {
            let message = format!("no Tunnel is served in {}, the operator's own namespace", operator.namespace);
            return Err(Problem::new(Reason::NamespaceNotAllowed, message));
        }
        if lacks_login(operator, tunnel) {
            let message = "the admin requires a login in front of every Tunnel: set spec.access, or use `up --allow`";
            return Err(Problem::new(Reason::AccessRequired, message));
        }

        let default = self.default_hostname()?;
        let hostnames = self.hostnames(&default);
        if tunnel.spec.owner.is_some() {
            if hostnames.len() > MAX_OWNED_HOSTNAMES {
                let message = format!("a Tunnel with an owner may have at most {MAX_OWNED_HOSTNAMES} hostnames");
                return Err(Problem::new(Reason::QuotaExceeded, message));
            }
            // It fails at once, so that no one can lie in wait for a production name.
            for hostname in &hostnames {
                operator.domains.check(hostname, tunnel.namespace_name())?;
                if let Some(holder) = self.rival(hostname).filter(|holder| holder.deleted_at().is_none()) {
                    return Err(self.conflict(hostname, Some(&holder)));
                }
            }
        }
        if let Some(full) = slots(tunnel).find(|pool| !self.ledger.acquire(tunnel, pool.clone())) {
            return Ok(Admission::Queued(self.no_slot(&full)));
        }
        let wanted = hostnames.into_iter().map(|hostname| (hostname.clone(), self.claim(hostname).err())).collect();
        Ok(Admission::Admitted(Claims { default, wanted }))
    }

    fn default_hostname(&self) -> Result<Hostname, Problem> {
        let Self { operator, tunnel, .. } = *self;
        let choices = operator.install.default_hostnames(tunnel, &operator.domains.base);
        if let [named] = choices.as_slice() {
            return Ok(named.clone());
        }
        let held = choices.iter().find(|&name| self.ledger.holds(&tunnel.id(), &Pool::Hostname(name.clone())));
        held.or_else(|| choices.iter().find(|name| self.rival(name).is_none())).cloned().ok_or_else(|| {
            Problem::new(
                Reason::SlugExhausted,
                "all ten generated slugs are in use: set spec.slug, or rename the Tunnel",
            )
        })
    }

    /// In the order written, each once.
    fn hostnames(&self, default: &Hostname) -> Vec<Hostname> {
        let local = self.tunnel.spec.local.iter().map(|_| None);
        let routes = self.tunnel.spec.service_routes().map(|route| route.own_hostname(&self.operator.domains.base));
        let mut hostnames = Vec::new();
        for hostname in local.chain(routes).map(|own| own.unwrap_or_else(|| default.clone())) {
            if !hostnames.contains(&hostname) {
                hostnames.push(hostname);
            }
        }
        hostnames
    }

    fn claim(&mut self, hostname: Hostname) -> Result<(), Problem> {
        self.operator.domains.check(&hostname, self.tunnel.namespace_name())?;
        if self.ledger.acquire(self.tunnel, Pool::Hostname(hostname.clone())) {
            return Ok(());
        }
        Err(self.conflict(&hostname, self.rival(&hostname).as_deref()))
    }

    /// The other Tunnel that holds a hostname.
    fn rival(&self, hostname: &Hostname) -> Option<Arc<Tunnel>> {
        let (pool, own) = (Pool::Hostname(hostname.clone()), self.tunnel.id());
        let holders: Vec<&Uid> = self.ledger.holders(&pool).collect();
        if holders.contains(&&own) { None } else { holders.into_iter().find_map(|uid| self.operator.tunnels.get(uid)) }
    }

    fn conflict(&self, hostname: &Hostname, holder: Option<&Tunnel>) -> Problem {
        // Another namespace's Tunnels are not this one's to know.
        let who = match holder.filter(|holder| holder.namespace_name() == self.tunnel.namespace_name()) {
            Some(holder) => format!("Tunnel {}", holder.full_name()),
            None => "a Tunnel in another namespace".into(),
        };
        let advice = match holder {
            Some(holder) if holder.deleted_at().is_none() && self.tunnel.spec.owner.is_some() => "choose another name",
            Some(holder) if holder.deleted_at().is_none() => "waiting until it lets go",
            _ => "waiting while it stops",
        };
        Problem::new(Reason::SlugConflict, format!("{hostname} is in use by {who}: {advice}"))
    }

    fn no_slot(&self, pool: &Pool) -> Problem {
        let (used, limit) = (self.ledger.holders(pool).count(), self.ledger.capacity(pool));
        let Pool::Owner(owner) = pool else {
            let message = format!("this install is at its limit of {limit} Tunnels: delete one, or raise maxTunnels");
            return Problem::new(Reason::CapacityExceeded, message);
        };
        let holders = self.ledger.holders(pool).filter_map(|uid| self.operator.tunnels.get(uid));
        let mut names: Vec<String> = holders.map(|holder| holder.full_name()).collect();
        names.sort();
        Problem::new(
            Reason::QuotaExceeded,
            format!("{owner} has {used}/{limit} tunnels; stop one of {}", names.join(", ")),
        )
    }
}
