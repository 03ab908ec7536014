//! Taking a Tunnel down, in two steps, so that its connector can drain between them.

use super::{Belief, Remote, Trust};
use crate::cloudflare::Result;

impl Remote<'_> {
    /// Deletes the DNS records, then the Access applications. The hostnames are free afterwards.
    pub async fn withdraw_hostnames(&self, belief: &mut Belief) -> Result<()> {
        self.confirm_tunnel(belief).await?;
        // From here on only the tunnel's id is relied on.
        belief.trust = Trust::Trusted;
        for hostname in self.tunnel.state().published_hostnames() {
            self.api.require_zone(hostname).await?;
        }
        self.delete_records(belief.tunnel.as_ref(), &self.marked_records().await?).await?;
        belief.published.clear();
        belief.access = None;
        self.delete_apps(&self.leftover_apps(belief).await?).await
    }

    pub async fn withdraw_tunnel(&self, belief: &mut Belief) -> Result<()> {
        self.confirm_tunnel(belief).await?;
        if let Some(id) = belief.tunnel.clone() {
            self.api.delete_tunnel(&id).await.inspect_err(|error| belief.doubt_after(error))?;
            tracing::info!(tunnel_id = %id, "deleted a Cloudflare tunnel");
        }
        *belief = Belief::default();
        Ok(())
    }
}
