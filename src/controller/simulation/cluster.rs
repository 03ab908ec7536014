//! A small API server: Tunnels, what they name and own, and the news that a watch would bring.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::ResourceExt;
use sandbox::scenario::{HostState, Name, ServiceState, Spec, TunnelState};
use serde_json::{from_value, json};

use super::pods::{Objects, Pod};
use crate::{
    controller::{
        desired::{Pem, ServiceFacts},
        engine::{Event, Touched},
        step::{Fact, Failure, Live, Step},
    },
    resource::{ConditionType, FINALIZER, InstallId, Tunnel, Uid, annotation},
};

/// Where the wall clock starts.
pub const EPOCH: i64 = 1_800_000_000;

#[derive(Default)]
pub struct Cluster {
    pub tunnels: BTreeMap<Name, Stored>,
    /// Those that are not normal.
    pub services: BTreeMap<(String, String), ServiceState>,
    /// By namespace. One that is not here has no spare certificate.
    pub authorities: BTreeMap<String, Option<usize>>,
    /// The connectors of a cluster that was lost, and the namespace of each.
    pub ghosts: Vec<(&'static str, Pod)>,
    /// What the watches have yet to bring.
    pub news: Vec<Event>,
    revision: u64,
}

pub struct Stored {
    pub object: Arc<Tunnel>,
    pub state: TunnelState,
    pub objects: Objects,
    /// For a Tunnel with a lease.
    pub client: Option<Client>,
}

#[derive(Default)]
pub struct Client {
    pub is_dead: bool,
    pub heartbeats: u64,
}

impl Cluster {
    pub fn put(&mut self, name: Name, spec: &Spec, now: Duration) {
        let new = from_value(spec.to_json()).unwrap();
        if self.tunnels.contains_key(&name) {
            return self.update(name, |tunnel| {
                tunnel.metadata.generation = tunnel.metadata.generation.map(|it| it + i64::from(tunnel.spec != new));
                tunnel.spec = new;
            });
        }
        let mut tunnel = Tunnel::new(name.name, new);
        tunnel.metadata.namespace = Some(name.namespace.into());
        tunnel.metadata.uid = Some(format!("11111111-0000-4000-8000-{:012}", self.revision));
        (tunnel.metadata.generation, tunnel.metadata.creation_timestamp) = (Some(1), Some(time(now)));
        if name.is_ingress() {
            tunnel.annotations_mut().insert(annotation::FROM_INGRESSES.into(), "true".into());
        }
        let client = spec.is_local.then(Client::default);
        self.tunnels.insert(
            name,
            Stored { object: tunnel.into(), state: TunnelState::default(), objects: Objects::default(), client },
        );
        self.update(name, |_| {});
    }

    pub fn delete(&mut self, name: Name, now: Duration) {
        self.update(name, |tunnel| {
            tunnel.metadata.generation =
                tunnel.metadata.generation.map(|it| it + i64::from(tunnel.deleted_at().is_none()));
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
            self.news.push(Event::TunnelGone(tunnel.id()));
            self.tunnels.remove(&name);
        } else {
            stored.state = state(tunnel);
            self.news.push(Event::Tunnel(stored.object.clone()));
        }
    }

    pub fn touch(&mut self, kind: Touched, namespace: &str, name: &str) {
        self.news.push(Event::Touched(kind, namespace.into(), name.into()));
    }

    pub fn live(&self, install: &InstallId) -> Fact {
        let uids = self.tunnels.values().map(|stored| stored.object.id()).collect();
        Fact::Live(Live {
            uids,
            marks: self.tunnels.keys().map(|it| install.comment_for(it.namespace, it.name)).collect(),
        })
    }

    pub fn call(&mut self, step: &Step, tunnel: &Tunnel, now: Duration) -> Result<Fact, Failure> {
        let (namespace, name) = (tunnel.namespace_name(), self.name_of(&tunnel.id()));
        match (step, name) {
            (Step::ReadService(service), _) => Ok(Fact::Service(self.service(namespace, service))),
            (Step::ReadAuthority(_), _) => {
                let spares = self.authorities.get(namespace).copied().unwrap_or(Some(0));
                Ok(Fact::Authority(spares.map(|spares| Pem::new(&format!("{namespace} and {spares} more")))))
            }
            (Step::Refresh, None) => Ok(Fact::Object(None)),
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
                Ok(Fact::Object(self.tunnels.get(&name).map(|stored| stored.object.clone())))
            }
        }
    }

    fn change_objects(&mut self, step: &Step, name: Name, now: Duration) -> Fact {
        let objects = &mut self.tunnels.get_mut(&name).unwrap().objects;
        let before = objects.facts();
        match step {
            Step::ApplyWorkload(workload) => {
                objects.secret = Some((workload.token.clone(), workload.files.clone()));
                workload.connector.iter().for_each(|files_hash| objects.roll_out(files_hash, now));
            }
            Step::StopConnector => objects.stop(now),
            Step::RemoveWorkload => {
                objects.stop(now);
                objects.secret = None;
            }
            _ => return Fact::Workload(before),
        }
        let after = objects.facts();
        if after != before {
            self.touch(Touched::Child, name.namespace, name.name);
        }
        Fact::Workload(after)
    }

    fn service(&self, namespace: &str, name: &str) -> Option<ServiceFacts> {
        let spec = match self.services.get(&(namespace.into(), name.into())).unwrap_or(&ServiceState::Normal) {
            ServiceState::Normal => json!({"selector": {"app": name}, "ports": [{"port": 80}]}),
            ServiceState::Forbidden => json!({"type": "ExternalName"}),
            ServiceState::Missing => return None,
        };
        Some(ServiceFacts::new(from_value(spec).unwrap()))
    }

    fn name_of(&self, uid: &Uid) -> Option<Name> {
        self.tunnels.iter().find(|(_, stored)| stored.state.uid == uid.as_str()).map(|(name, _)| *name)
    }
}

fn time(now: Duration) -> Time {
    Time(Timestamp::from_second(EPOCH + now.as_secs() as i64).unwrap())
}

fn state(tunnel: &Tunnel) -> TunnelState {
    let status = tunnel.state();
    let hostnames = status.hostnames.iter().map(|told| HostState {
        name: told.name.to_string(),
        held: told.held,
        published: told.published,
        reason: told.reason.clone(),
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
            .map_or(0, |it| it.audiences.keys().filter(|name| status.holds(name)).count()),
        hostnames: hostnames.collect(),
    }
}
