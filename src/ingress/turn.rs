//! One namespace's turn: writes its table and its Tunnel, and tells its Ingresses what came of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chrono::Utc;
use k8s_openapi::api::networking::v1::Ingress;
use kube::ResourceExt;
use kube_runtime::{events::EventType, reflector::ObjectRef};
use tokio::time::Instant;

use super::{
    compile::{self, Inputs, Layout, MAX_PATHS},
    context::Context,
    feedback::{Feedback, Outcome},
    old::{LINGER, OldIngresses},
    warning::Warning,
    wish::Reading,
    writer::Writer,
};
use crate::{
    cluster::{ChildError, publish_event},
    gateway::Reception,
    resource::Tunnel,
    sidecar::{self, Files, Key, Owned, Service, Site, Supply, watches::read_secret},
    table::{Codec, Table},
};

/// A namespace with more to be told gets the rest in later turns, and so holds up no other.
const MAX_CALLS_PER_TURN: usize = 20;
/// For a Gateway that is made together with the Ingresses, or has yet to be read.
const GATEWAY_WAIT: Duration = Duration::from_secs(10);

/// What lasts from one turn of a namespace to the next.
#[derive(Default)]
pub struct Memory {
    /// What each Ingress was last told, by its name and UID.
    told: BTreeMap<(String, Option<String>), Feedback>,
    /// Since when its Tunnel has had nothing to serve.
    idle_since: Option<Instant>,
    /// Since when it has had something for a Gateway that is not there.
    unreceived_since: Option<Instant>,
    old: OldIngresses,
    /// The last that was compiled.
    table: Option<Table>,
    /// That as it is stored, and the routes that it had no room for.
    stored: Option<(Vec<u8>, BTreeSet<Key>)>,
    /// Those that its Ingresses name.
    pub secrets: BTreeMap<String, Files>,
    pub failures: u32,
}

impl Memory {
    pub fn is_empty(&self) -> bool {
        self.told.is_empty() && self.idle_since.is_none() && self.failures == 0
    }
}

pub struct Turn<'a> {
    pub context: &'a Context,
    pub owned: &'a Owned,
    pub namespace: &'a str,
    /// Oldest first.
    pub readings: Vec<Arc<Reading>>,
    pub services: BTreeMap<Arc<str>, Arc<Service>>,
    pub memory: &'a mut Memory,
}

impl Turn<'_> {
    /// Returns when the next is due, if nothing changes before.
    ///
    /// Makes no call if nothing has changed. One write that fails keeps no other from being tried.
    pub async fn run(mut self) -> kube::Result<Option<Instant>> {
        self.read_secrets().await?;
        let (context, name) = (self.context, self.context.tunnel_name());
        let found = context.tunnels.store().get(&ObjectRef::new(&name).within(self.namespace));
        let made = found.as_deref().filter(|tunnel| context.made(tunnel));
        let receptions: Option<Vec<Reception>> =
            context.guests.receptions.borrow().as_ref().map(|all| all.get(self.namespace).cloned().unwrap_or_default());
        let mut layout = self.compile(made, receptions.as_deref().unwrap_or_default());
        self.offer(&layout);

        let is_idle = layout.is_idle && made.is_some_and(|tunnel| tunnel.deleted_at().is_none());
        let lingers_until = wait(&mut self.memory.idle_since, is_idle, LINGER);
        let (written, trouble) = match (&found, made) {
            (Some(_), None) => {
                let note = format!("not served: Tunnel {name} was not made for Ingresses; give that one another name");
                (Ok(()), Some(Warning::new("TunnelNameTaken", note)))
            }
            (_, Some(tunnel)) if is_idle && lingers_until.is_none() && !layout.is_handing_over => {
                (self.writer().delete_tunnel(tunnel).await, None)
            }
            _ => self.write(made, &mut layout).await,
        };

        let is_unreceived = receptions.is_none() && !layout.offer.all.is_empty();
        let waits_until = wait(&mut self.memory.unreceived_since, is_unreceived, GATEWAY_WAIT);
        let missing =
            context.config.settings.ingress_gateway.as_ref().filter(|_| is_unreceived && waits_until.is_none());
        let receptions =
            missing.map_or(Ok(receptions.as_deref().unwrap_or_default()), |(of, name)| Err(format!("{of}/{name}")));
        let outcome = Outcome { tunnel: made, trouble, receptions, now: Utc::now().timestamp() };
        let has_more = self.tell(&layout, &outcome).await;
        let patience = outcome.patience().map(|seconds| Instant::now() + Duration::from_secs(seconds));
        let forgets_at = self.memory.old.forgets_at();
        let due = [written.and(has_more)?.then(Instant::now), forgets_at, lingers_until, waits_until, patience];
        Ok(due.into_iter().flatten().min())
    }

    async fn read_secrets(&mut self) -> kube::Result<()> {
        let named: BTreeSet<&String> = self.readings.iter().flat_map(|it| it.routed.options.secrets()).collect();
        self.memory.secrets.retain(|name, _| named.contains(name));
        for name in named {
            if !self.memory.secrets.contains_key(name) {
                let files = read_secret(&self.context.client, &Key::new(self.namespace, name)).await?;
                self.memory.secrets.insert(name.clone(), files);
            }
        }
        Ok(())
    }

    fn compile(&mut self, tunnel: Option<&Tunnel>, receptions: &[Reception]) -> Layout {
        self.memory.old.update(tunnel, &self.readings);
        let table = self.memory.table.take().unwrap_or_else(|| self.recall());
        let layout = compile::layout(&Inputs {
            config: &self.context.config,
            namespace: self.namespace,
            readings: &self.readings,
            old: &self.memory.old.names,
            tunnel,
            table: &table,
            services: &self.services,
            secrets: &self.memory.secrets,
            receptions,
        });
        self.memory.stored.take_if(|_| layout.table != table);
        self.memory.table = Some(layout.table.clone());
        layout
    }

    /// As the last leader left it. The Gateway's is large, and matters only to who keeps their room.
    fn recall(&self) -> Table {
        let is_full = self.readings.iter().map(|it| it.routed.paths.len()).sum::<usize>() > MAX_PATHS;
        let shared = self.context.config.settings.ingress_gateway.as_ref().filter(|_| is_full);
        let of_gateway = || {
            let mut routes =
                shared.and_then(|(of, name)| self.owned.table(of, &Tunnel::name_for_gateway(name)))?.routes;
            routes.retain(|route| *route.namespace == *self.namespace && route.name.starts_with(Site::PREFIX));
            Some(Table { routes, ..Table::default() })
        };
        self.owned.table(self.namespace, &self.context.tunnel_name()).or_else(of_gateway).unwrap_or_default()
    }

    fn offer(&self, Layout { offer, .. }: &Layout) {
        self.context.guests.offers.send_if_modified(|all| {
            let old = match self.readings.is_empty() {
                true => all.by_namespace.remove(self.namespace),
                false => all.by_namespace.insert(self.namespace.into(), offer.clone().into()),
            };
            *old.unwrap_or_default() != *offer
        });
    }

    /// The table first: it closes a path at once, and is ready for the first pod and the first visitor.
    async fn write(&mut self, tunnel: Option<&Tunnel>, layout: &mut Layout) -> (kube::Result<()>, Option<Warning>) {
        let supplied = self.write_table(tunnel, layout).await;
        let is_left_alone = tunnel.map_or(layout.is_idle, |tunnel| tunnel.deleted_at().is_some());
        let written = match is_left_alone {
            true => Ok(()),
            false => self.writer().write_tunnel(tunnel, layout, &self.memory.old.names).await,
        };
        let name = self.context.tunnel_name();
        let (supplied, in_the_way) = match supplied {
            Ok(()) => (Ok(()), None),
            Err(ChildError::Api(error)) => (Err(error), None),
            Err(ChildError::Foreign(object)) => {
                let note = format!("{object} is in the way of the router of Tunnel {name}: delete it");
                // No watch tells when it has gone, so this counts as a failure.
                (Err(kube::Error::Service(note.clone().into())), Some(Warning::new("ResourceConflict", note)))
            }
        };
        let refusal = |outcome: &kube::Result<()>, what: &str| match outcome {
            Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422 | 500) => {
                Some(Warning::new("TunnelRefused", format!("cannot write {what}Tunnel {name}: {}", status.message)))
            }
            _ => None,
        };
        let trouble = refusal(&written, "").or(refusal(&supplied, "the router's table for ")).or(in_the_way);
        (written.and(supplied), trouble)
    }

    async fn write_table(&mut self, tunnel: Option<&Tunnel>, layout: &mut Layout) -> Result<(), ChildError> {
        // With a new Tunnel, this follows when the watch brings it.
        let Some((tunnel, router)) = tunnel.zip(layout.router.as_ref()) else { return Ok(()) };
        let fitted = self.memory.stored.take().map_or_else(|| sidecar::fit(&layout.table, &mut Codec::default()), Ok);
        let (stored, evicted) = self.memory.stored.insert(fitted.map_err(|error| kube::Error::Service(error.into()))?);
        for share in &mut layout.shares {
            if evicted.contains(&Key::new(self.namespace, &[Site::PREFIX, &share.reading.plain.name].concat())) {
                let note = "not served whole: the router's table is full, and this is among the newest Ingresses";
                share.warnings.insert(0, Warning::new("TableFull", note));
            }
        }
        let Context { client, applied, .. } = self.context;
        Supply { client, applied, owned: self.owned, tunnel, router }.table(stored).await
    }

    /// Says whether there is more to tell.
    async fn tell(&mut self, layout: &Layout, outcome: &Outcome<'_>) -> kube::Result<bool> {
        let (writer, told) = (Writer { context: self.context, namespace: self.namespace }, &mut self.memory.told);
        let (mut departed, mut calls, mut written) = (std::mem::take(told), 0, Ok(()));
        for share in &layout.shares {
            let (ingress, now) = (&share.reading.ingress, outcome.feedback(share));
            let key = (ingress.name_any(), ingress.uid());
            let last = departed.remove(&key).unwrap_or_default();
            if calls >= MAX_CALLS_PER_TURN {
                told.insert(key, last);
                continue;
            }
            for Warning { reason, note } in now.warnings.difference(&last.warnings) {
                let kind = if reason == Warning::OFFER { EventType::Normal } else { EventType::Warning };
                publish_event(&self.context.client, ingress, kind, reason, note.clone()).await;
                calls += 1;
            }
            if !now.is_unsure && !has_address(ingress, now.address.as_deref()) {
                written = written.and(writer.set_address(ingress, now.address.as_deref()).await);
                calls += 1;
            }
            told.insert(key, now);
        }
        for (key, last) in departed {
            let Some(address) = &last.address else { continue };
            if calls >= MAX_CALLS_PER_TURN {
                told.insert(key, last);
            } else if let Err(error) = writer.take_back_address(&key.0, address).await {
                written = Err(error);
                told.insert(key, last);
            }
            calls += 1;
        }
        written.map(|()| calls >= MAX_CALLS_PER_TURN)
    }

    fn writer(&self) -> Writer<'_> {
        Writer { context: self.context, namespace: self.namespace }
    }
}

/// Keeps since when something has held, and returns when it will have held for long enough, if that is yet to come.
fn wait(since: &mut Option<Instant>, holds: bool, length: Duration) -> Option<Instant> {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.map(|since| since + length).filter(|&until| until > Instant::now())
}

fn has_address(ingress: &Ingress, address: Option<&str>) -> bool {
    let current = ingress.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
    current.into_iter().flatten().map(|entry| entry.hostname.as_deref()).eq(address.map(Some))
}
