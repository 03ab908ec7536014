//! A Tunnel's Access applications, one for each hostname.
//!
//! They fail closed. A hostname is guarded once its application is seen to have the planned
//! policies, and only a guarded hostname is routed. An application is deleted after its record.

use std::collections::BTreeSet;

use super::{Belief, Obstacle, Remote, Trust, records::Site};
use crate::{
    cloudflare::{App, Policies, Result},
    controller::plan::Plan,
    resource::{AccessStatus, Hostname, Problem, Reason},
};

enum Guard {
    /// With the audience of its tokens.
    Posted(String),
    Blocked(Obstacle),
}

impl Remote<'_> {
    /// Leaves in `belief.access` the hostnames that are guarded, whether it fails or not. Returns
    /// the applications that are no longer needed.
    pub(super) async fn guard(&self, belief: &mut Belief, plan: &Plan) -> Result<Vec<App>> {
        if plan.policies.is_empty() {
            belief.access = None;
            return self.leftover_apps(belief).await;
        }
        let (held, policy_hash) = (plan.held(), plan.policies.hash());
        belief.access.take_if(|access| access.policy_hash != policy_hash);
        let all_guarded = belief.access.as_ref().is_some_and(|access| access.audiences.keys().eq(&held));
        if all_guarded && belief.obstacles.is_empty() && belief.trust == Trust::Trusted {
            return Ok(Vec::new());
        }

        // If these reads fail, what was guarded by the same policies stays up, and nothing else does.
        let (team, apps) = (self.api.team().await?.into(), self.api.apps().await?.whole()?);
        let access = belief.access.insert(AccessStatus { team, policy_hash, audiences: Default::default() });
        let mut outcome = Ok(());
        for name in held {
            match self.post_guard(&name, &plan.policies, &apps, belief.obstacles.contains_key(&name)).await {
                Ok(Guard::Posted(audience)) => {
                    belief.obstacles.remove(&name);
                    access.audiences.insert(name, audience);
                }
                Ok(Guard::Blocked(obstacle)) => drop(belief.obstacles.insert(name, obstacle)),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        let is_spare = |app: &App| app.name == self.comment && !access.audiences.values().any(|aud| *aud == app.aud);
        outcome.map(|()| apps.into_iter().filter(is_spare).collect())
    }

    /// The hostnames that may have a record.
    pub(super) fn publishable(&self, belief: &Belief, plan: &Plan) -> BTreeSet<Hostname> {
        // Resolvers remember for long that a name did not exist, so a fault leaves the record of a
        // hostname that has a login already. Its rules refuse every request meanwhile.
        let had_login = |name: &Hostname| {
            self.tunnel.state().protected && belief.published.contains(name) && !belief.obstacles.contains_key(name)
        };
        plan.held().into_iter().filter(|name| plan.may_route(name, belief.access.as_ref()) || had_login(name)).collect()
    }

    /// All the applications of a Tunnel that needs none.
    pub(super) async fn leftover_apps(&self, belief: &Belief) -> Result<Vec<App>> {
        if !belief.uses_access {
            return Ok(Vec::new());
        }
        match self.api.apps().await {
            // Access has never worked for this Tunnel, which must not wait for it for ever.
            Err(error) if error.is_lasting() && !self.tunnel.state().protected => Ok(Vec::new()),
            apps => Ok(apps?.whole()?.into_iter().filter(|app| app.name == self.comment).collect()),
        }
    }

    pub(super) async fn delete_apps(&self, apps: &[App]) -> Result<()> {
        for app in apps {
            self.api.delete_app(app).await?;
        }
        Ok(())
    }

    async fn post_guard(&self, name: &Hostname, policies: &Policies, apps: &[App], was_blocked: bool) -> Result<Guard> {
        let own = apps.iter().find(|app| app.name == self.comment && app.domain == name.as_str());
        // A login in front of someone else's record would lock their visitors out.
        if (own.is_none() || was_blocked)
            && let Site::Blocked(obstacle) = self.look_at(name).await?
        {
            return Ok(Guard::Blocked(obstacle));
        }
        Ok(match own {
            Some(app) if app.policies.hash() == policies.hash() => Guard::Posted(app.aud.clone()),
            Some(app) => Guard::Posted(self.api.replace_policies(app, policies).await?.aud),
            None if apps.iter().any(|app| app.occupies(name)) => {
                let message = format!(
                    "{name} already has an Access application that is not this Tunnel's: delete it in Cloudflare, or choose another name"
                );
                Guard::Blocked(Problem::new(Reason::AccessConflict, message).into())
            }
            None => Guard::Posted(self.api.create_app(&self.comment, name.as_str(), policies).await?.aud),
        })
    }
}
