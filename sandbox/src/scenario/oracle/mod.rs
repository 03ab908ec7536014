//! Judges a world against the invariants in docs/reliability.md.

mod deadlines;
mod hand_overs;
mod holders;
mod promises;
mod rest;
mod safety;

use std::{collections::BTreeSet, time::Duration};

use self::{deadlines::Deadlines, hand_overs::HandOvers, holders::Holders, promises::Promises, safety::Safety};
use super::{
    action::{Action, Outage},
    cast::{Name, Probe, probes},
    picture::Picture,
    story::Story,
};

/// An invariant that does not hold, in words.
pub type Verdict = Result<(), String>;

pub struct Oracle {
    probes: Vec<Probe>,
    safety: Safety,
    promises: Promises,
    deadlines: Deadlines,
    hand_overs: HandOvers,
    holders: Holders,
    /// Harmed in the dashboard since the last rest. The operator may not have looked yet.
    meddled: Meddled,
}

#[derive(Default)]
struct Meddled {
    tunnels: BTreeSet<Name>,
    hosts: BTreeSet<&'static str>,
}

/// What each of the oracle's parts is shown.
struct Case<'a> {
    story: &'a Story,
    picture: &'a Picture,
    probes: &'a [Probe],
    meddled: &'a Meddled,
}

impl Case<'_> {
    /// Whether the operator can learn of a change in the cluster, and act on the cluster.
    fn is_awake(&self) -> bool {
        let outages = &self.story.outages;
        self.picture.has_leader && !outages.contains(&Outage::ApiServer) && !outages.contains(&Outage::Watches)
    }

    fn is_meddled_with(&self, name: Name, host: &str) -> bool {
        self.meddled.tunnels.contains(&name) || self.meddled.hosts.contains(host)
    }
}

impl Oracle {
    /// `lag` is how long the world may take to show a change, with no fault. `old_cluster_serves` is
    /// whether connectors outlive the loss of their cluster.
    pub fn new(lag: Duration, old_cluster_serves: bool) -> Self {
        let (probes, (safety, deadlines, hand_overs, meddled)) = (probes(), Default::default());
        Self {
            promises: Promises::new(probes.len(), lag, old_cluster_serves),
            probes,
            safety,
            deadlines,
            hand_overs,
            holders: Holders::default(),
            meddled,
        }
    }

    /// To be called with the picture from just before an action. It records the action in the story.
    pub fn note(&mut self, story: &mut Story, picture: &Picture, action: &Action) {
        let before = story.clone();
        story.record(action);
        if let Action::Meddle(meddling, host) = action
            && !meddling.is_harmless()
        {
            // A shared application has a hostname for a while after that has lost its record.
            let shares = |it| story.intent_of(it).is_some_and(|(_, intent)| intent.spec.has_shared_login());
            let concerned = picture
                .tunnels
                .iter()
                .filter(|it| it.hostnames.iter().any(|state| (state.published || shares(it)) && state.name == *host));
            let concerned = concerned.chain(picture.server(host)).filter_map(|tunnel| story.intent_of(tunnel));
            self.meddled.tunnels.extend(concerned.map(|(name, _)| name));
            self.meddled.hosts.insert(host);
        }
        let case = Case { story, picture, probes: &self.probes, meddled: &self.meddled };
        self.safety.note(action);
        self.promises.note(&case, &before, action);
        self.deadlines.note(action);
        self.hand_overs.note(&case, action);
        self.holders.note(&case, action);
    }

    /// For harm to a Tunnel that no action describes, and that is no fault of the operator's.
    pub fn excuse(&mut self, name: Name) {
        self.meddled.tunnels.insert(name);
        self.holders = Holders::default();
    }

    /// What must be true at every moment.
    pub fn judge(&mut self, story: &Story, picture: &Picture) -> Verdict {
        let case = Case { story, picture, probes: &self.probes, meddled: &self.meddled };
        self.safety.judge(&case)?;
        self.promises.judge(&case)?;
        self.holders.judge(&case, self.promises.firm(&self.probes))?;
        self.hand_overs.judge(&case)?;
        self.deadlines.judge(&case)
    }

    /// What must come true once the faults have ended, with no nudge.
    pub fn is_at_rest(&self, story: &Story, picture: &Picture) -> Verdict {
        rest::judge(&Case { story, picture, probes: &self.probes, meddled: &self.meddled })
    }

    /// To be called once all is at rest: nothing that happened before excuses anything any more.
    pub fn start_afresh(&mut self) {
        (self.meddled, self.safety, self.deadlines) = Default::default();
        self.promises.start_afresh();
        self.hand_overs.start_afresh();
    }

    /// How many records were taken over, and how many put back.
    pub fn hand_overs(&self) -> [u64; 2] {
        [self.hand_overs.taken, self.hand_overs.put_back]
    }

    /// How many times a request had to be served, and was.
    pub fn requests_judged(&self) -> u64 {
        self.promises.kept
    }
}
