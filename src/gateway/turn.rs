//! One Gateway's turn: asks the ledger, and writes the table and the Tunnel. Makes no call if nothing has changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    compile::{Draft, Progress},
    context::Context,
    manifests,
    status::Verdicts,
};
use crate::{
    cluster::{ChildError, FIELD_MANAGER, MUST_NOT_EXIST, describe},
    controller::Standings,
    resource::{Hostname, Tunnel, TunnelStatus},
    sidecar::{self, Key, Owned, Supply},
    table::{Codec, Host, Table},
};

/// The ledger answers at once, unless the controller has yet to start. Closing a route must not wait for that.
const LEDGER_WAIT: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(5);

/// What lasts from one turn of a Gateway to the next.
#[derive(Default)]
pub struct Memory {
    /// The last that was wanted, before any route was evicted.
    table: Arc<Table>,
    codec: Codec,
    stored: Vec<u8>,
    evicted: BTreeSet<Key>,
    cluster_ip: Option<String>,
}

impl Memory {
    /// As the last leader left it.
    pub fn recall(owned: &Owned, tunnel: Option<&Tunnel>) -> Self {
        let table = tunnel.and_then(|it| owned.table(it.namespace_name(), &it.name_any()));
        Self {
            table: Arc::new(Table { hosts: table.unwrap_or_default().hosts, ..Table::default() }),
            ..Self::default()
        }
    }

    pub fn hosts(&self) -> &BTreeMap<Hostname, Host> {
        &self.table.hosts
    }
}

pub struct Turn<'a> {
    pub context: &'a Context,
    pub owned: &'a Owned,
    pub draft: &'a Draft,
    pub memory: &'a mut Memory,
}

impl Turn<'_> {
    /// `existing` is the Tunnel of that name, whoever's it is. Also says whether all was written.
    pub async fn run(mut self, existing: Option<Arc<Tunnel>>) -> (Verdicts, bool) {
        let (context, draft, mut standings) = (self.context, self.draft, Arc::default());
        let is_ours =
            |tunnel: &Tunnel| context.config.serves(tunnel) && tunnel.gateway() == Some(&draft.gateway.meta.key.name);
        let trouble = match existing.as_deref() {
            Some(tunnel) if tunnel.deleted_at().is_some() => {
                Some(format!("waiting for the last Tunnel {} to go", tunnel.name_any()))
            }
            Some(tunnel) if !is_ours(tunnel) => {
                Some(format!("Tunnel {} was not made for this Gateway: give that one another name", tunnel.name_any()))
            }
            Some(tunnel) => {
                standings = self.ask_ledger(tunnel).await;
                // The table first: it closes a hostname at once, and is ready for a record's first visitor.
                let written = self.write_table(tunnel, &standings).await;
                written.and(self.write_tunnel(Some(tunnel)).await).err()
            }
            None if draft.refusal().is_some() => None,
            // The rest follows when the watch brings it.
            None => self.write_tunnel(None).await.err(),
        };
        let (unseen, is_done) = (TunnelStatus::default(), trouble.is_none());
        let progress = Progress {
            config: &context.config,
            status: existing.as_deref().filter(|tunnel| is_ours(tunnel)).map_or(&unseen, Tunnel::state),
            standings: &standings,
            hosts: self.memory.hosts(),
            cluster_ip: self.memory.cluster_ip.clone(),
            evicted: &self.memory.evicted,
            trouble,
        };
        (draft.verdicts(&progress), is_done)
    }

    async fn ask_ledger(&self, tunnel: &Tunnel) -> Arc<Standings> {
        let (tenancy, uid) = (&self.context.tenancy, tunnel.id());
        let inherited = tenancy.answer_for(&uid).is_none().then(|| self.memory.hosts());
        let tenants = Arc::new(self.draft.tenants(inherited));
        let mut answers = tenancy.standings.subscribe();
        tenancy.ask(&uid, &tenants);
        let answered = answers.wait_for(|all| all.get(&uid).is_some_and(|standings| standings.tenants == tenants));
        timeout(LEDGER_WAIT, async { answered.await.map(drop) }).await.ok();
        tenancy.answer_for(&uid).unwrap_or_default()
    }

    async fn write_table(&mut self, tunnel: &Tunnel, standings: &Standings) -> Result<(), String> {
        let table = self.draft.table(tunnel, standings, self.memory.hosts());
        if table != *self.memory.table || self.memory.stored.is_empty() {
            let table = Arc::new(table);
            let (copy, mut codec) = (table.clone(), std::mem::take(&mut self.memory.codec));
            let fitted = spawn_blocking(move || sidecar::fit(&copy, &mut codec).map(|fitted| (fitted, codec))).await;
            let fitted = fitted.map_err(Into::into).flatten().map_err(|error: std::io::Error| error.to_string())?;
            ((self.memory.stored, self.memory.evicted), self.memory.codec) = fitted;
            self.memory.table = table;
        }
        self.write_children(tunnel).await.map_err(|error| match error {
            ChildError::Foreign(object) => format!("{object} is in the way: delete it, or rename the Gateway"),
            ChildError::Api(error) => format!("cannot write what the router needs: {}", describe(&error)),
        })
    }

    async fn write_children(&mut self, tunnel: &Tunnel) -> Result<(), ChildError> {
        let (Context { client, applied, .. }, owned) = (self.context, self.owned);
        let router = manifests::router(self.draft);
        let supply = Supply { client, applied, owned, tunnel, router: &router };
        supply.table(&self.memory.stored).await?;
        let listeners = self.memory.table.listeners.iter().filter(|_| self.draft.has_cluster_address);
        self.memory.cluster_ip = supply.address(&listeners.map(|listener| listener.port).collect()).await?;
        Ok(())
    }

    async fn write_tunnel(&self, existing: Option<&Tunnel>) -> Result<(), String> {
        let mut wanted = manifests::tunnel(self.draft, &self.context.config.settings.class_name, existing);
        match existing {
            Some(it) if manifests::is_applied(&wanted, it) => return Ok(()),
            Some(it) => wanted.metadata.uid = it.uid(),
            None => wanted.metadata.resource_version = Some(MUST_NOT_EXIST.into()),
        }
        let api = Api::<Tunnel>::namespaced(self.context.client.clone(), &self.draft.gateway.meta.key.namespace);
        match api.patch(&wanted.name_any(), &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(&wanted)).await {
            // The cache is behind, and its news will bring another turn.
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
            written => written
                .map(drop)
                .map_err(|error| format!("cannot write Tunnel {}: {}", wanted.name_any(), describe(&error))),
        }
    }
}

/// Deletes a Tunnel whose Gateway is no longer this install's. Says whether that is done.
pub async fn remove(context: &Context, tunnel: &Tunnel) -> bool {
    let api = Api::<Tunnel>::namespaced(context.client.clone(), tunnel.namespace_name());
    let params = DeleteParams::background().preconditions(Preconditions { uid: tunnel.uid(), resource_version: None });
    match api.delete(&tunnel.name_any(), &params).await {
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => true,
        Err(error) => {
            tracing::warn!(tunnel = tunnel.full_name(), error = describe(&error), "cannot delete a Gateway's Tunnel");
            false
        }
        Ok(_) => true,
    }
}

/// For an install that serves no Gateways.
pub async fn remove_all(context: &Context) {
    for tunnel in context.made() {
        while !remove(context, &tunnel).await {
            sleep(RETRY).await;
        }
    }
}
