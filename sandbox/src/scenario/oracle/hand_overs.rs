//! Invariants 2 and 10 for a record that the admin has handed over: it goes only to whom it was handed,
//! only once that Tunnel serves, and comes back when the Tunnel lets go.

use std::{collections::BTreeMap, time::Duration};

use super::{Case, Verdict};
use crate::scenario::{
    action::{Action, Meddling, Misconfiguration},
    cast::{Name, OLD_ADDRESS, Spec},
};

/// A write that began before someone acted may land up to this long afterwards.
const IN_FLIGHT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Coming,
    Old,
    Taken,
}

#[derive(Default)]
pub struct HandOvers {
    hosts: BTreeMap<&'static str, Stage>,
    last_action: Duration,
    has_had_faults: bool,
    pub taken: u64,
    pub put_back: u64,
}

/// As `HAND_OVER` says.
pub fn may_take(name: Name, spec: &Spec) -> bool {
    name.namespace == "red" && spec.owner.is_none()
}

impl HandOvers {
    pub fn note(&mut self, case: &Case, action: &Action) {
        self.last_action = case.picture.time;
        match action {
            Action::Meddle(Meddling::AddOldRecord, host) => drop(self.hosts.insert(host, Stage::Coming)),
            Action::Meddle(meddling, host) => {
                // The old values are kept among the tunnel's rules.
                if matches!(meddling, Meddling::DeleteTunnel | Meddling::ReplaceRules) {
                    let tunnel_of = |host: &str| case.picture.record(host).map(|record| &record.content);
                    self.hosts.retain(|other, stage| {
                        *stage != Stage::Taken
                            || case.picture.server(other).is_some()
                            || tunnel_of(other) != tunnel_of(host)
                    });
                }
                self.hosts.remove(host);
            }
            // After a restore, the sweep deletes the tunnel that has the old values of a domain that is left out.
            Action::Misconfiguration(Some(Misconfiguration::Domains)) => {
                self.hosts.retain(|host, _| !host.ends_with(".org") || case.picture.server(host).is_some())
            }
            Action::Tidy => self.hosts.retain(|_, stage| *stage == Stage::Taken),
            Action::Call(..) | Action::Outage(_) => self.has_had_faults = true,
            _ => {}
        }
    }

    pub fn start_afresh(&mut self) {
        self.has_had_faults = false;
    }

    pub fn judge(&mut self, case: &Case) -> Verdict {
        let Case { story, picture, .. } = *case;
        let is_calm = !self.has_had_faults && self.last_action + IN_FLIGHT < picture.time;
        for (&host, stage) in &mut self.hosts {
            let record = picture.record(host);
            let is_old = record.is_some_and(|record| record.content == OLD_ADDRESS && record.comment.is_none());
            let taker = picture.server(host).and_then(|tunnel| story.intent_of(tunnel));
            match *stage {
                // The operator may have been first to the name.
                Stage::Coming if !is_old => continue,
                _ if record.is_none() => return Err(format!("10: {host} was handed over, and now has no record")),
                _ if taker.is_some_and(|(name, intent)| !may_take(name, &intent.spec)) => {
                    return Err(format!("2: {host} went to a Tunnel that it was not handed to"));
                }
                Stage::Old if !is_old => self.taken += 1,
                Stage::Taken if is_old => self.put_back += 1,
                _ => {}
            }
            if let Some((name, _)) =
                taker.filter(|(name, _)| *stage == Stage::Old && is_calm && !case.is_meddled_with(*name, host))
            {
                let mut answers = case
                    .probes
                    .iter()
                    .zip(&picture.answers)
                    .filter(|(probe, _)| probe.host == host && !probe.is_for_hooks());
                if answers.any(|(probe, answer)| story.expected(name, probe).is_some() && answer.is_none()) {
                    return Err(format!("10: {name:?} took over {host} before it could serve it"));
                }
            }
            *stage = if is_old { Stage::Old } else { Stage::Taken };
        }
        Ok(())
    }
}
