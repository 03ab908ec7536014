//! Carries out a step by calling Cloudflare or the API server. Nothing is decided here.

use std::sync::Arc;

use kube::{Api, ResourceExt, api::ListParams};
use tokio::sync::RwLock;

use super::{
    audit::{self, Milestone},
    hostname_audit,
    object::TunnelApi,
    operator::Operator,
    pods,
    workload::{Objects, Owned},
};
use crate::{
    cloudflare::Caller,
    cluster::LeanMetadata,
    controller::{
        config::Config,
        desired::memos,
        engine::Task,
        step::{Fact, Failure, Live, Step},
    },
    resource::{StopReason, Tunnel, TunnelStatus, Uid},
};

pub struct Executor {
    pub operator: Arc<Operator>,
    pub config: Arc<Config>,
    pub owned: Owned,
    /// The reaper holds the write lock while it deletes lapsed Tunnels. Less urgent calls wait for the read lock.
    pub reaping: RwLock<()>,
}

impl Executor {
    pub async fn carry_out(&self, task: &Task) -> Result<Fact, Failure> {
        let (install, done) = (&self.config.install, |()| Fact::Done);
        let api = self.operator.cloudflare.session(caller(task));
        let tunnel = || task.tunnel.as_deref().ok_or_else(|| Failure::Kubernetes("the step names no Tunnel".into()));
        let client = &self.operator.client;
        let object = || tunnel().map(|tunnel| TunnelApi::new(client, tunnel));
        let objects = || tunnel().map(|tunnel| Objects::new(client, &self.config.settings, &self.owned, tunnel));
        Ok(match &task.step {
            Step::ListTunnels => Fact::Tunnels(api.tunnels_with_prefix(&install.tunnel_prefix()).await?),
            Step::ReadTunnel(id) => Fact::Tunnel(api.tunnel(id).await?),
            Step::ReadMemos(id) => match api.rules(id).await {
                Err(error) if error.is_gone() => Fact::Memos(Default::default()),
                rules => Fact::Memos(memos::read(&rules?.unwrap_or_default())),
            },
            Step::FindZone(domain) => Fact::Zone(api.find_zone(domain).await?),
            Step::ListRecords(zone) => Fact::Records(api.records(zone).await?),
            Step::ListApps => Fact::Apps(api.apps().await?),
            Step::ListPolicies => Fact::Policies(api.policy_owners(&install.comment_prefix()).await?),
            Step::ListLoginMethods => Fact::AdmitsGuests(api.admits_guests().await?),
            Step::ListGroups => Fact::Groups(api.groups().await?),
            Step::ReadOrganization => Fact::Organization(api.organization().await?),
            Step::CheckPermission => done(api.check_permission().await?),
            Step::ListLive => Fact::Live(self.list_live().await?),

            &Step::CreateTunnel(has_own_rules) => {
                Fact::Tunnel(Some(api.create_tunnel(&install.tunnel_name(&tunnel()?.id()), has_own_rules).await?))
            }
            Step::RenameTunnel(id) => done(api.rename_tunnel(id, &install.tunnel_name(&tunnel()?.id())).await?),
            Step::DeleteTunnel(id) => done(api.delete_tunnel(id).await?),
            Step::ReadToken(id) => Fact::Token(api.connector_token(id).await?),
            Step::RotateToken(id, _) => Fact::Connectors(api.rotate_token(id).await?),
            Step::ListConnectors(id) => Fact::Connectors(api.connectors(id).await?),
            Step::Disconnect(id, connectors) => Fact::Connectors(api.disconnect(id, connectors).await?),
            Step::ReadRules(id) => Fact::Rules(api.rules(id).await?),
            Step::PutRules(id, rules) => done(api.put_rules(id, rules).await?),
            Step::CreateRecord(zone, record) => done(api.create_record(zone, record).await?),
            Step::UpdateRecord(zone, old, new) => {
                api.update_record(zone, old, new).await?;
                Box::pin(audit::report_hand_over(&self.operator, task.tunnel.as_deref(), old, new)).await;
                Fact::Done
            }
            Step::DeleteRecord(zone, record) => done(api.delete_record(zone, record).await?),
            Step::Purge(zone, name) => done(api.purge(zone, name).await?),
            Step::Resolve(zone, name) => Fact::Resolution(api.resolve(zone, name).await),
            Step::CreateApp(_, app) => Fact::App(api.create_app(app).await?),
            Step::UpdateApp(_, old, new) => Fact::App(api.update_app(old, new).await?),
            Step::DeleteApp(_, app) => done(api.delete_app(app).await?),
            Step::DeletePolicies(mark) => done(api.delete_policies(mark).await?),

            // Boxed, or each of a thousand waiting steps would reserve memory for a Deployment or a Tunnel.
            Step::ReadWorkload => Fact::Workload(Box::pin(objects()?.read()).await?),
            Step::ApplyWorkload(workload) => Fact::Workload(Box::pin(objects()?.apply(workload)).await?),
            Step::StopConnector => Fact::Workload(Box::pin(objects()?.stop_connector()).await?),
            Step::RemoveWorkload => Fact::Workload(Box::pin(objects()?.remove()).await?),
            Step::CheckPods(_, services) => {
                Fact::UnreadyService(Box::pin(pods::first_unready(client, services)).await?)
            }

            Step::Refresh => Fact::Object(Box::pin(object()?.refresh()).await?),
            Step::AddFinalizer => Fact::Object(Box::pin(object()?.set_finalizer(true)).await?),
            Step::RemoveFinalizer => Fact::Object(Box::pin(self.remove_finalizer(tunnel()?)).await?),
            Step::WriteStatus(status) => Fact::Object(Box::pin(self.write_status(tunnel()?, status)).await?),
            Step::Delete => Fact::Object(Box::pin(object()?.delete()).await?),
        })
    }

    async fn write_status(&self, tunnel: &Tunnel, status: &TunnelStatus) -> kube::Result<Option<Arc<Tunnel>>> {
        if tunnel.state().stop.is_none()
            && status.stop.as_ref().is_some_and(|stop| stop.reason == StopReason::StaleLease)
        {
            // The API server's time goes first to the lapsed Tunnels that still have their hostnames.
            drop(self.reaping.read().await);
        }
        // Before the write, so that a crash can repeat a report but cannot lose one.
        for milestone in Milestone::of_status(tunnel.state(), status) {
            audit::record(&self.operator, &self.config, tunnel, status, milestone).await;
        }
        hostname_audit::record_status(&self.operator.store, &self.config, tunnel, status);
        let written = TunnelApi::new(&self.operator.client, tunnel).write_status(status).await?;
        if let Some(written) = &written {
            audit::announce_change(&self.operator, tunnel.state(), written).await;
        }
        Ok(written)
    }

    async fn remove_finalizer(&self, tunnel: &Tunnel) -> kube::Result<Option<Arc<Tunnel>>> {
        if tunnel.is_released() {
            let message = "released without cleaning up; the sweep will remove what is left in Cloudflare";
            tracing::warn!(tunnel = tunnel.full_name(), "{message}");
        }
        let stopped = Milestone::Stopped(tunnel.stop_reason().unwrap_or(StopReason::UserRequested));
        hostname_audit::record_status(&self.operator.store, &self.config, tunnel, &TunnelStatus::default());
        audit::record(&self.operator, &self.config, tunnel, tunnel.state(), stopped).await;
        TunnelApi::new(&self.operator.client, tunnel).set_finalizer(false).await
    }

    async fn list_live(&self) -> kube::Result<Live> {
        let all = Api::<LeanMetadata<Tunnel>>::all(self.operator.client.clone()).list(&ListParams::default()).await?;
        let marks = all
            .iter()
            .map(|tunnel| self.config.install.comment_for(&tunnel.namespace().unwrap_or_default(), &tunnel.name_any()));
        Ok(Live { marks: marks.collect(), uids: all.iter().map(Uid::of).collect() })
    }
}

/// The task's place in the queue for Cloudflare's request budget. Each owner in each namespace has a lane,
/// and the lanes take turns.
fn caller(task: &Task) -> Caller {
    let Some(tunnel) = &task.tunnel else { return Caller::install(task.priority) };
    let lane = format!("{}/{}", tunnel.namespace_name(), tunnel.spec.owner.as_deref().unwrap_or_default());
    // Deleting a record takes a hostname down, so it must not queue behind the deletions of unused tunnels.
    let rank = if matches!(task.step, Step::DeleteRecord(..)) { i64::MIN } else { task.rank.0.as_micros() as i64 };
    Caller { priority: task.priority, lane: lane.into(), rank }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        cloudflare::{Priority, Record},
        controller::time::{Moment, seconds},
    };

    #[test]
    fn a_record_is_deleted_before_an_older_tunnel_of_the_same_lane() {
        let caller = |step: Step, second: u64| {
            let (tunnel, at) = (Tunnel::fixture("dev", "app", json!({"local": {"port": 1}})), Moment(seconds(second)));
            caller(&Task { step, tunnel: Some(tunnel.into()), priority: Priority::Foreground, rank: at, began: at })
        };
        let (id, name) = ("tunnel".to_owned().into(), "app.example.com".parse().unwrap());
        let zone = "0".repeat(32).parse().unwrap();
        let record = caller(Step::DeleteRecord(zone, Record::to_tunnel(&name, &id, "").into()), 2);
        let tunnel = caller(Step::DeleteTunnel(id), 1);
        assert!(record.lane == tunnel.lane && record.rank < tunnel.rank);
    }
}
