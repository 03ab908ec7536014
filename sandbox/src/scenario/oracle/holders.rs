//! Invariant 4: a holder keeps its hostname for as long as it asks for it, served or not.

use std::collections::BTreeMap;

use super::{Case, Verdict};
use crate::scenario::{
    action::{Action, Meddling},
    cast::Name,
};

#[derive(Default)]
pub struct Holders(BTreeMap<&'static str, Name>);

impl Holders {
    pub fn note(&mut self, case: &Case, action: &Action) {
        let still_asks = |host: &str, name: Name| case.story.spec(name).is_some_and(|spec| spec.site(host).is_some());
        let has_lost_its_status = matches!(action, Action::Restore(_));
        // A foreign record that takes the place of a Tunnel's only one fails that Tunnel, which then holds nothing.
        if let Action::Meddle(Meddling::AddOldRecord, host) = action
            && case.picture.server(host).is_none()
        {
            self.0.remove(host);
        }
        self.0
            .retain(|host, name| still_asks(host, *name) && !case.is_meddled_with(*name, host) && !has_lost_its_status);
    }

    /// `serving` has each hostname that is known to be served, and by whom.
    pub fn judge(&mut self, case: &Case, serving: impl Iterator<Item = (&'static str, Name)>) -> Verdict {
        self.0.extend(serving);
        for (host, name) in &self.0 {
            if let Some(rival) = case.picture.tunnels.iter().find(|tunnel| tunnel.holds(host) && !tunnel.is(*name)) {
                return Err(format!("4: {}/{} has taken {host} from {name:?}", rival.namespace, rival.name));
            }
        }
        Ok(())
    }
}
