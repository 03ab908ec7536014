//! Bringing a Tunnel up: the tunnel, its Access applications, then rules and records side by side.

use tokio::sync::oneshot;

use super::{Belief, Remote, Trust};
use crate::{
    cloudflare::{ConnectorToken, Result, Rules, TunnelId},
    controller::plan::Plan,
};

impl Remote<'_> {
    /// Makes no call if the belief is trusted and matches the plan.
    ///
    /// `stored` is the token in the Tunnel's Secret. If a tunnel has to be made, `made` gets its token at once.
    pub async fn publish(
        &self,
        belief: &mut Belief,
        plan: &Plan,
        stored: Option<ConnectorToken>,
        made: oneshot::Sender<ConnectorToken>,
    ) -> Result<()> {
        let outcome = self.converge(belief, plan, stored, made).await;
        belief.compare_rules(plan);
        match &outcome {
            Ok(()) => belief.trust = Trust::Trusted,
            Err(error) => belief.doubt_after(error),
        }
        outcome
    }

    async fn converge(
        &self,
        belief: &mut Belief,
        plan: &Plan,
        stored: Option<ConnectorToken>,
        made: oneshot::Sender<ConnectorToken>,
    ) -> Result<()> {
        let held = plan.held();
        belief.obstacles.retain(|hostname, _| held.contains(hostname));
        let id = self.ensure_tunnel(belief, made).await?;
        let afresh = belief.trust != Trust::Trusted;

        // Its failure must not keep the next step from closing the hostnames that it left unguarded.
        let guarded = self.guard(belief, plan).await;
        if !guarded.as_ref().is_ok_and(Vec::is_empty) {
            // Only a fresh listing finds spare applications again, should this pass not get to them.
            belief.trust = Trust::Doubted;
        }
        let (rules, wanted) = (plan.rules(belief.access.as_ref()), self.publishable(belief, plan));
        let Belief { rules: current, published, obstacles, .. } = belief;
        let (ruled, recorded) = tokio::join!(
            self.ensure_rules(&id, current, &rules, afresh),
            self.ensure_records(&id, &wanted, published, obstacles, afresh),
        );
        if let Err(error) = &recorded {
            belief.doubt_after(error);
        }
        let spare = guarded?;
        ruled.and(recorded)?;
        self.delete_apps(&spare).await?;
        belief.uses_access = !plan.policies.is_empty();

        belief.token = match [belief.token.take(), stored].into_iter().flatten().find(|token| token.is_for(&id)) {
            Some(token) => Some(token),
            None => Some(self.api.connector_token(&id).await?),
        };
        Ok(())
    }

    async fn ensure_tunnel(&self, belief: &mut Belief, made: oneshot::Sender<ConnectorToken>) -> Result<TunnelId> {
        self.confirm_tunnel(belief).await?;
        if let Some(id) = &belief.tunnel {
            return Ok(id.clone());
        }
        let tunnel = match self.api.create_tunnel(&self.name).await {
            // An earlier call took effect after all.
            Err(error) if error.is_name_taken() => self.api.find_tunnel(&self.name).await?.ok_or(error)?,
            result => result?,
        };
        tracing::info!(tunnel_id = %tunnel.id, "created a Cloudflare tunnel");
        if let Some(token) = &tunnel.token {
            made.send(token.clone()).ok();
        }
        (belief.tunnel, belief.token) = (Some(tunnel.id.clone()), tunnel.token);
        Ok(tunnel.id)
    }

    async fn ensure_rules(
        &self,
        id: &TunnelId,
        current: &mut Option<String>,
        rules: &Rules,
        afresh: bool,
    ) -> Result<()> {
        if afresh {
            *current = self.api.rules(id).await?.as_ref().map(Rules::hash);
        }
        let wanted = Some(rules.hash());
        if *current != wanted {
            *current = None;
            self.api.put_rules(id, rules).await?;
            *current = wanted;
        }
        Ok(())
    }
}
