//! The simulation's model of the API server: Tunnels, the objects that they name and own, and their watch events.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::ResourceExt;
use sandbox::scenario::{HostState, NAMESPACES, Name, Spec, TunnelState};
use serde_json::{from_value, json};

use super::{
    pods::{Objects, Pod},
    sources::Sources,
};
use crate::{
    controller::{
        engine::Event,
        step::{Failure, Live, Step, StepOutput},
    },
    resource::{ConditionType, FINALIZER, InstallId, Tunnel, Uid},
    routing::{self, Change, Key, TunnelWrite},
};

/// Where the wall clock starts.
pub const EPOCH: i64 = 1_800_000_000;

#[derive(Default)]
pub struct Cluster {
    pub tunnels: BTreeMap<Name, StoredTunnel>,
    pub sources: Sources,
    /// The connectors of a cluster that was lost, and the namespace of each.
    pub lost_cluster_pods: Vec<(&'static str, Pod)>,
    /// The events that the controller's watches have yet to deliver.
    pub pending_events: Vec<Event>,
    revision: u64,
}

pub struct StoredTunnel {
    pub object: Arc<Tunnel>,
    pub state: TunnelState,
    pub objects: Objects,
    /// The `up` process that renews the lease, if the Tunnel has one.
    pub client: Option<Client>,
    /// False while the translator has yet to act on a change of the objects that it is made from.
    pub is_translated: bool,
}

#[derive(Default)]
pub struct Client {
    pub is_dead: bool,
    pub heartbeats: u64,
}

impl Cluster {
    pub fn new() -> Self {
        Self { sources: Sources::new(), ..Self::default() }
    }

    pub fn put(&mut self, name: Name, spec: &Spec, now: Duration) {
        if name.is_generated() {
            self.sources.set_manifests(name, spec.manifests(name));
            let is_unchanged = self.sources.pending_events.is_empty();
            if let Some(stored) = self.tunnels.get_mut(&name) {
                stored.is_translated &= is_unchanged;
            }
            return;
        }
        let new = Tunnel::new(name.name, from_value(spec.to_json()).unwrap());
        if self.tunnels.contains_key(&name) {
            self.replace(name, new);
        } else {
            self.create(name, new, spec.is_local.then(Client::default), now);
        }
    }

    /// What a user's deletion does. The translator deletes a Tunnel that it has made.
    pub fn withdraw(&mut self, name: Name, now: Duration) {
        if name.is_generated() { self.sources.set_manifests(name, Vec::new()) } else { self.delete(name, now) }
    }

    pub fn write(&mut self, write: TunnelWrite, now: Duration) {
        let name = |key: &Key| {
            let all = NAMESPACES.into_iter().flat_map(Name::generated);
            all.into_iter().find(|name| Key::new(name.namespace, name.name) == *key).unwrap()
        };
        match write {
            TunnelWrite::Create(tunnel) if self.tunnels.contains_key(&name(&Key::of(&*tunnel))) => {}
            TunnelWrite::Create(tunnel) => self.create(name(&Key::of(&*tunnel)), *tunnel, None, now),
            TunnelWrite::Patch(key, patch) => {
                let Some(stored) =
                    self.tunnels.get(&name(&key)).filter(|stored| patch["metadata"]["uid"] == stored.state.uid)
                else {
                    return;
                };
                let mut patched = json!(*stored.object);
                json_patch::merge(&mut patched, &patch);
                self.replace(name(&key), from_value(patched).unwrap());
            }
            TunnelWrite::Delete(_, uid) => {
                if let Some(name) = self.name_of(&uid) {
                    self.delete(name, now);
                }
            }
        }
    }

    fn create(&mut self, name: Name, mut tunnel: Tunnel, client: Option<Client>, now: Duration) {
        tunnel.metadata.namespace = Some(name.namespace.into());
        tunnel.metadata.uid = Some(format!("11111111-0000-4000-8000-{:012}", self.revision));
        tunnel.metadata.generation = Some(1);
        tunnel.metadata.creation_timestamp = Some(time(now));
        let stored = StoredTunnel {
            object: tunnel.into(),
            state: TunnelState::default(),
            objects: Objects::default(),
            client,
            is_translated: !name.is_generated(),
        };
        self.tunnels.insert(name, stored);
        self.update(name, |_| {});
    }

    fn replace(&mut self, name: Name, new: Tunnel) {
        self.update(name, |tunnel| {
            tunnel.metadata.generation =
                tunnel.metadata.generation.map(|generation| generation + i64::from(tunnel.spec != new.spec));
            tunnel.spec = new.spec;
            tunnel.metadata.owner_references = new.metadata.owner_references;
        });
    }

    pub fn delete(&mut self, name: Name, now: Duration) {
        self.update(name, |tunnel| {
            tunnel.metadata.generation =
                tunnel.metadata.generation.map(|generation| generation + i64::from(tunnel.deleted_at().is_none()));
            tunnel.metadata.deletion_timestamp.get_or_insert(time(now));
        });
    }

    /// A deleted Tunnel goes with its last finalizer, and all that it owns with it.
    pub fn update(&mut self, name: Name, change: impl FnOnce(&mut Tunnel)) {
        let Some(stored) = self.tunnels.get_mut(&name) else { return };
        let tunnel = Arc::make_mut(&mut stored.object);
        change(tunnel);
        self.revision += 1;
        tunnel.metadata.resource_version = Some(self.revision.to_string());
        if tunnel.deleted_at().is_some() && tunnel.finalizers().is_empty() {
            self.pending_events.push(Event::TunnelGone(tunnel.id()));
            self.sources.pending_events.push(routing::Event::Tunnel(Change::Delete(Key::of(tunnel))));
            self.sources.set_pod(name, None);
            self.tunnels.remove(&name);
        } else {
            stored.state = state(tunnel);
            self.pending_events.push(Event::Tunnel(stored.object.clone()));
            self.sources.pending_events.push(routing::Event::Tunnel(Change::Put(stored.object.clone())));
        }
    }

    /// Queues the watch events for a change of an object that the Tunnel owns.
    pub fn touch(&mut self, name: Name) {
        self.pending_events
            .push(Event::ChildChanged { namespace: name.namespace.into(), tunnel_name: name.name.into() });
        self.sources.set_pod(name, self.tunnels.get(&name).and_then(|stored| stored.objects.pod()));
    }

    pub fn live(&self, install: &InstallId) -> StepOutput {
        let uids = self.tunnels.values().map(|stored| stored.object.id()).collect();
        StepOutput::Live(Live {
            uids,
            marks: self.tunnels.keys().map(|name| install.comment_for(name.namespace, name.name)).collect(),
        })
    }

    pub fn call(&mut self, step: &Step, tunnel: &Tunnel, now: Duration) -> Result<StepOutput, Failure> {
        match (step, self.name_of(&tunnel.id())) {
            (Step::Refresh, None) => Ok(StepOutput::Object(None)),
            (Step::CheckPods(..), _) => Ok(StepOutput::UnreadyService(None)),
            (_, None) => Err(Failure::Kubernetes("it is gone".into())),
            (Step::ReadWorkload | Step::ApplyWorkload(_) | Step::StopConnector | Step::RemoveWorkload, Some(name)) => {
                Ok(self.change_objects(step, name, now))
            }
            (_, Some(name)) => {
                match step {
                    Step::AddFinalizer => {
                        self.update(name, |tunnel| tunnel.metadata.finalizers = Some(vec![FINALIZER.into()]))
                    }
                    Step::RemoveFinalizer => self.update(name, |tunnel| tunnel.metadata.finalizers = None),
                    Step::WriteStatus(status) => self.update(name, |tunnel| tunnel.status = Some((**status).clone())),
                    Step::Delete => self.delete(name, now),
                    _ => {}
                }
                Ok(StepOutput::Object(self.tunnels.get(&name).map(|stored| stored.object.clone())))
            }
        }
    }

    fn change_objects(&mut self, step: &Step, name: Name, now: Duration) -> StepOutput {
        let objects = &mut self.tunnels.get_mut(&name).unwrap().objects;
        let before = objects.facts();
        match step {
            Step::ApplyWorkload(workload) => {
                objects.token = Some(workload.token.clone());
                if let Some(template) = &workload.pods {
                    objects.roll_out(template, now);
                }
            }
            Step::StopConnector => objects.stop(now),
            Step::RemoveWorkload => {
                objects.stop(now);
                objects.token = None;
            }
            _ => return StepOutput::Workload(before),
        }
        let after = objects.facts();
        if after != before {
            self.touch(name);
        }
        StepOutput::Workload(after)
    }

    pub fn name_of(&self, uid: &Uid) -> Option<Name> {
        self.tunnels.iter().find(|(_, stored)| stored.state.uid == uid.as_str()).map(|(name, _)| *name)
    }
}

fn time(now: Duration) -> Time {
    Time(Timestamp::from_second(EPOCH + now.as_secs() as i64).unwrap())
}

/// The Tunnel in the form that the oracle reads.
fn state(tunnel: &Tunnel) -> TunnelState {
    let status = tunnel.status_or_empty();
    let hostnames = status.hostnames.iter().map(|hostname| HostState {
        name: hostname.name.to_string(),
        held: hostname.held,
        published: hostname.published,
        reason: hostname.reason.clone(),
    });
    TunnelState {
        namespace: tunnel.namespace_name().into(),
        name: tunnel.name_any(),
        uid: tunnel.id().to_string(),
        is_deleted: tunnel.deleted_at().is_some(),
        is_observed: tunnel.is_observed(),
        reason: status.condition(ConditionType::Ready).map(|ready| ready.reason.clone()).unwrap_or_default(),
        uses_cloudflare: status.uses_cloudflare,
        tunnel_id: status.tunnel_id.clone(),
        has_rules_hash: status.rules_hash.is_some(),
        guarded: status
            .access
            .as_ref()
            .filter(|access| !access.policy_hash.is_empty())
            .map_or(0, |access| access.audiences.keys().filter(|name| status.holds(name)).count()),
        hostnames: hostnames.collect(),
    }
}
