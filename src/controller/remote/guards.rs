//! A Tunnel's Access applications, one for each hostname.
//!
//! They fail closed: each exists before its hostname's rule and record, and is deleted after them.

use std::collections::BTreeMap;

use super::{Belief, Remote, Trust, records::Site};
use crate::{
    cloudflare::{AccessCheck, App, Policy, Result},
    controller::plan::Plan,
    resource::{Hostname, Problem, Reason},
};

/// The checks of the hostnames that are guarded, and the first failure among those that are not.
type Guarded = (BTreeMap<Hostname, AccessCheck>, Result<()>);

/// Whether each hostname has an application with these policies, and there is no other.
pub fn are_settled<'a>(apps: &[App], hostnames: impl Iterator<Item = &'a Hostname>, policies: &[Policy]) -> bool {
    let wanted: Vec<&Hostname> = hostnames.filter(|_| !policies.is_empty()).collect();
    let is_guarded = |name: &&Hostname| apps.iter().any(|app| app.domain == name.as_str() && app.policies == policies);
    apps.len() == wanted.len() && wanted.iter().all(is_guarded)
}

impl Remote<'_> {
    pub(super) async fn guard(&self, belief: &mut Belief, plan: &Plan) -> Result<Guarded> {
        let held = plan.held();
        let unblocked = held.iter().filter(|&name| !belief.obstacles.contains_key(name));
        let settled = belief.trust == Trust::Trusted && are_settled(&belief.apps, unblocked, &plan.policies);
        belief.rules_match &= settled || belief.trust != Trust::Trusted && self.tunnel.is_observed();
        let read = async {
            if belief.uses_access && !settled {
                belief.apps = self.marked_apps().await?;
            }
            if plan.policies.is_empty() { Ok("") } else { self.api.team().await }
        };
        let team = match read.await {
            Ok(team) => team,
            // Hostnames that are behind a login stay up. Any others must go, whatever else fails.
            Err(error) if self.was_guarded(belief) => return Err(error),
            Err(error) => return Ok((BTreeMap::new(), Err(error))),
        };

        let (mut checks, mut outcome) = (BTreeMap::new(), Ok(()));
        for name in held.into_iter().filter(|_| !plan.policies.is_empty()) {
            let ensured = self.ensure_app(belief, &name, &plan.policies).await;
            if let Some(app) = belief.apps.iter().find(|app| app.domain == name.as_str()) {
                checks.insert(
                    name,
                    AccessCheck { required: true, team_name: team.into(), aud_tag: vec![app.aud.clone()] },
                );
            }
            belief.rules_match &= ensured.is_ok();
            outcome = outcome.and(ensured);
        }
        Ok((checks, outcome))
    }

    /// Deletes the applications whose domain `keep` does not want.
    pub(super) async fn unguard(&self, belief: &mut Belief, keep: impl Fn(&str) -> bool) -> Result<()> {
        while let Some(index) = belief.apps.iter().position(|app| !keep(&app.domain)) {
            self.api.delete_app(&belief.apps[index]).await?;
            belief.apps.swap_remove(index);
        }
        belief.uses_access = !belief.apps.is_empty();
        Ok(())
    }

    pub(super) async fn marked_apps(&self) -> Result<Vec<App>> {
        Ok(self.api.apps().await?.whole()?.into_iter().filter(|app| app.name == self.comment).collect())
    }

    /// Whether what is published already has cloudflared's check on it.
    fn was_guarded(&self, belief: &Belief) -> bool {
        !belief.apps.is_empty() || (self.tunnel.state().protected && !belief.published.is_empty())
    }

    async fn ensure_app(&self, belief: &mut Belief, name: &Hostname, policies: &[Policy]) -> Result<()> {
        if let Some(app) = belief.apps.iter_mut().find(|app| app.domain == name.as_str()) {
            if app.policies != policies {
                *app = self.api.put_app(Some(app), &self.comment, name, policies).await?;
            }
            return Ok(());
        }
        // A login in front of someone else's record would lock their visitors out.
        if let Site::Blocked(obstacle) = self.look_at(name).await? {
            belief.obstacles.insert(name.clone(), obstacle);
            return Ok(());
        }
        let was_taken =
            belief.obstacles.get(name).is_some_and(|obstacle| obstacle.problem.reason == Reason::AccessConflict);
        if was_taken
            && self.api.apps().await?.items.iter().any(|app| app.domain == name.as_str() && app.name != self.comment)
        {
            return Ok(());
        }
        match self.api.put_app(None, &self.comment, name, policies).await {
            Ok(app) => {
                belief.obstacles.remove(name);
                belief.apps.push(app);
            }
            Err(error) if error.is_name_taken() => {
                // It may be this Tunnel's own, from before a restore.
                belief.apps = self.marked_apps().await?;
                if belief.apps.iter().any(|app| app.domain == name.as_str()) {
                    return Box::pin(self.ensure_app(belief, name, policies)).await;
                }
                let message = format!(
                    "{name} already has an Access application that is not this Tunnel's: delete it, or remove spec.access"
                );
                belief.obstacles.insert(name.clone(), Problem::new(Reason::AccessConflict, message).into());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
