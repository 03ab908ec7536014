//! Invariants 11 and 13: what should be closed is closed soon, and Ready is not true over a fault for long.

use std::{collections::BTreeMap, time::Duration};

use super::{Case, Verdict};
use crate::scenario::{
    action::{Action, Outage, ServiceState},
    cast::{Backend, Name, Probe},
    story::{Fate, Intent},
};

/// A hand-over takes up to 30 s. Closing takes 8 s, after a call or two that hang for 10.
const CLOSING: Duration = Duration::from_secs(45);
/// Time for a failure to be waited out, and then for a resync or a second look at the rules.
const NOTICING: Duration = Duration::from_secs(130);

#[derive(Default)]
pub struct Deadlines {
    /// Since when each probe has been served that should not be, and by whom.
    open: BTreeMap<usize, (Name, Duration)>,
    /// Since when each has had the wrong answer from a Tunnel that is Ready.
    wrong: BTreeMap<usize, (Name, Duration)>,
    /// Set once a write has landed that the operator can learn of only from Cloudflare.
    had_late_calls: bool,
}

impl Deadlines {
    pub fn note(&mut self, action: &Action) {
        if let Action::Put(name, _) | Action::Delete(name) = action {
            self.open.retain(|_, (by, _)| by != name);
        }
    }

    pub fn judge(&mut self, case: &Case) -> Verdict {
        let Case { story, picture, .. } = *case;
        self.had_late_calls |= picture.has_late_calls;
        // The operator sees for itself that routers are late.
        let can_notice = case.is_awake()
            && story.outages.iter().all(|outage| matches!(outage, Outage::Tables | Outage::Pods))
            && !story.has_armed_faults
            && !picture.has_late_calls;
        let is_healthy = can_notice && story.outages.is_empty();
        let (can_close, limit) = if self.had_late_calls { (is_healthy, NOTICING) } else { (case.is_awake(), CLOSING) };
        let (mut open, mut wrong) = (BTreeMap::new(), BTreeMap::new());
        let since = |earlier: &BTreeMap<usize, (Name, Duration)>, index: usize, name: Name| {
            earlier.get(&index).filter(|(by, _)| *by == name).map_or(picture.time, |(_, since)| *since)
        };
        let probes: Vec<(usize, (&Probe, &Option<Backend>))> =
            case.probes.iter().zip(&picture.answers).enumerate().collect();
        for of_host in probes.chunk_by(|(_, (a, _)), (_, (b, _))| a.host == b.host) {
            let host = of_host[0].1.0.host;
            let known = |tunnel| story.intent_of(tunnel).filter(|(name, _)| !case.is_meddled_with(*name, host));
            let server = picture.server(host).filter(|_| can_close).and_then(known);
            let ready = picture.tunnels.iter().find(|it| can_notice && it.is_ready() && it.holds(host)).and_then(known);
            for &(index, (probe, answer)) in of_host {
                if let Some(((name, _), _)) =
                    server.zip(*answer).filter(|(server, answer)| is_closed(case, *server, probe, *answer))
                {
                    open.insert(index, (name, since(&self.open, index, name)));
                }
                let expected = ready
                    .filter(|(_, it)| !it.spec.is_local)
                    .and_then(|(name, _)| Some((name, story.expected(name, probe)?)))
                    // An Ingress or an HTTPRoute tells of that itself.
                    .filter(|(name, service)| {
                        !name.is_generated() || story.service(name.namespace, service) != ServiceState::Missing
                    });
                if let Some((name, _)) = expected.filter(|(name, service)| *answer != Some((name.namespace, service))) {
                    wrong.insert(index, (name, since(&self.wrong, index, name)));
                }
            }
        }
        (self.open, self.wrong) = (open, wrong);
        let overdue = |all: &BTreeMap<usize, (Name, Duration)>, limit: Duration| {
            all.iter()
                .find(|(_, (_, since))| *since + limit < picture.time)
                .map(|(&index, &(by, _))| (case.probes[index], by))
        };
        if let Some((probe, by)) = overdue(&self.open, limit) {
            return Err(format!("11: {by:?} has served {probe:?} for {limit:?} since it should have stopped"));
        }
        match overdue(&self.wrong, NOTICING) {
            Some((probe, by)) => {
                Err(format!("13: {by:?} has been Ready for {NOTICING:?}, and does not serve {probe:?}"))
            }
            None => Ok(()),
        }
    }
}

fn is_closed(case: &Case, (name, intent): (Name, &Intent), probe: &Probe, (_, service): Backend) -> bool {
    let is_withheld = intent.spec.site(probe.host).is_some_and(|site| site.withholds_admin);
    intent.fate == Fate::Deleted
        || intent.spec.site(probe.host).is_some_and(|site| site.is_closed)
        || !case.story.admits(&intent.spec, probe)
        || (probe.is_sly() && (is_withheld || service == "api"))
        || (intent.spec.uses(service) && case.story.service(name.namespace, service) == ServiceState::Forbidden)
}
