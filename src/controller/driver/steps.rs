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
        desired::backups,
        engine::Task,
        step::{Failure, Live, Step, StepOutput},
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
    pub async fn carry_out(&self, task: &Task) -> Result<StepOutput, Failure> {
        let (install, done) = (&self.config.install, |()| StepOutput::Done);
        let api = self.operator.cloudflare.session(caller(task));
        let tunnel = || task.tunnel.as_deref().ok_or_else(|| Failure::Kubernetes("the step names no Tunnel".into()));
        let client = &self.operator.client;
        let object = || tunnel().map(|tunnel| TunnelApi::new(client, tunnel));
        let objects = || tunnel().map(|tunnel| Objects::new(client, &self.config.settings, &self.owned, tunnel));
        Ok(match &task.step {
            Step::ListTunnels => StepOutput::Tunnels(api.tunnels_with_prefix(&install.tunnel_prefix()).await?),
            Step::ReadTunnel(id) => StepOutput::Tunnel(api.tunnel(id).await?),
            Step::ReadRecordBackups(id) => match api.rules(id).await {
                Err(error) if error.is_gone() => StepOutput::RecordBackups(Default::default()),
                rules => StepOutput::RecordBackups(backups::read(&rules?.unwrap_or_default())),
            },
            Step::FindZone(domain) => StepOutput::Zone(api.find_zone(domain).await?),
            Step::ListRecords(zone) => StepOutput::Records(api.records(zone).await?),
            Step::ListApps => StepOutput::Apps(api.apps().await?),
            Step::ListPolicies => StepOutput::Policies(api.policy_owners(&install.comment_prefix()).await?),
            Step::ListLoginMethods => StepOutput::AdmitsGuests(api.admits_guests().await?),
            Step::ListGroups => StepOutput::Groups(api.groups().await?),
            Step::ReadOrganization => StepOutput::Organization(api.organization().await?),
            Step::CheckPermission => done(api.check_permission().await?),
            Step::ListLive => StepOutput::Live(self.list_live().await?),

            &Step::CreateTunnel(has_own_rules) => {
                StepOutput::Tunnel(Some(api.create_tunnel(&install.tunnel_name(&tunnel()?.id()), has_own_rules).await?))
            }
            Step::RenameTunnel(id) => done(api.rename_tunnel(id, &install.tunnel_name(&tunnel()?.id())).await?),
            Step::DeleteTunnel(id) => done(api.delete_tunnel(id).await?),
            Step::ReadToken(id) => StepOutput::Token(api.connector_token(id).await?),
            Step::RotateToken(id, _) => StepOutput::Connectors(api.rotate_token(id).await?),
            Step::ListConnectors(id) => StepOutput::Connectors(api.connectors(id).await?),
            Step::Disconnect(id, connectors) => StepOutput::Connectors(api.disconnect(id, connectors).await?),
            Step::ReadRules(id) => StepOutput::Rules(api.rules(id).await?),
            Step::PutRules(id, rules) => done(api.put_rules(id, rules).await?),
            Step::CreateRecord(zone, record) => done(api.create_record(zone, record).await?),
            Step::UpdateRecord(zone, old, new) => {
                api.update_record(zone, old, new).await?;
                Box::pin(audit::report_hand_over(&self.operator, task.tunnel.as_deref(), old, new)).await;
                StepOutput::Done
            }
            Step::DeleteRecord(zone, record) => done(api.delete_record(zone, record).await?),
            Step::Purge(zone, name) => done(api.purge(zone, name).await?),
            Step::Resolve(zone, name) => StepOutput::Resolution(api.resolve(zone, name).await),
            Step::CreateApp(_, app) => StepOutput::App(api.create_app(app).await?),
            Step::UpdateApp(_, old, new) => StepOutput::App(api.update_app(old, new).await?),
            Step::DeleteApp(_, app) => done(api.delete_app(app).await?),
            Step::DeletePolicies(mark) => done(api.delete_policies(mark).await?),

            // Boxed, or each of a thousand waiting steps would reserve memory for a Deployment or a Tunnel.
            Step::ReadWorkload => StepOutput::Workload(Box::pin(objects()?.read()).await?),
            Step::ApplyWorkload(workload) => StepOutput::Workload(Box::pin(objects()?.apply(workload)).await?),
            Step::StopConnector => StepOutput::Workload(Box::pin(objects()?.stop_connector()).await?),
            Step::RemoveWorkload => StepOutput::Workload(Box::pin(objects()?.remove()).await?),
            Step::CheckPods(_, services) => {
                StepOutput::UnreadyService(Box::pin(pods::first_unready(client, services)).await?)
            }

            Step::Refresh => StepOutput::Object(Box::pin(object()?.refresh()).await?),
            Step::AddFinalizer => StepOutput::Object(Box::pin(object()?.set_finalizer(true)).await?),
            Step::RemoveFinalizer => StepOutput::Object(Box::pin(self.remove_finalizer(tunnel()?)).await?),
            Step::WriteStatus(status) => StepOutput::Object(Box::pin(self.write_status(tunnel()?, status)).await?),
            Step::Delete => StepOutput::Object(Box::pin(object()?.delete()).await?),
        })
    }

    async fn write_status(&self, tunnel: &Tunnel, status: &TunnelStatus) -> kube::Result<Option<Arc<Tunnel>>> {
        if tunnel.status_or_empty().stop.is_none()
            && status.stop.as_ref().is_some_and(|stop| stop.reason == StopReason::StaleLease)
        {
            // The API server's time goes first to the lapsed Tunnels that still have their hostnames.
            drop(self.reaping.read().await);
        }
        // Before the write, so that a crash can repeat a report but cannot lose one.
        for milestone in Milestone::of_status(tunnel.status_or_empty(), status) {
            audit::record(&self.operator, &self.config, tunnel, status, milestone).await;
        }
        hostname_audit::record_status(&self.operator.store, &self.config, tunnel, status);
        let written = TunnelApi::new(&self.operator.client, tunnel).write_status(status).await?;
        if let Some(written) = &written {
            audit::announce_change(&self.operator, tunnel.status_or_empty(), written).await;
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
        audit::record(&self.operator, &self.config, tunnel, tunnel.status_or_empty(), stopped).await;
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
