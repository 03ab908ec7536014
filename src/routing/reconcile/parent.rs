//! Reconciles one parent: reads the Secrets that the parent names, plans, and makes the planned writes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chrono::Utc;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, ObjectMeta, Patch, PostParams, Preconditions},
};
use kube_runtime::controller::Action;
use serde::Deserialize;

use super::Context;
use crate::{
    cluster::{ChildError, FIELD_MANAGER, describe, ignore_codes, patch_params},
    controller::record_hostname,
    resource::{Reason, Tunnel},
    routing::{
        model::{Fault, FileId, FileKind, Files, ObjectId, Scope},
        state::{RouterWritten, TunnelWrite, WriteResults},
    },
};

/// Short, because a table that is late may hold a restriction.
const RETRY: Duration = Duration::from_secs(2);

/// What the Controller schedules. No one object stands for a namespace's Ingresses, so every parent gets one of these.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Tunnel)]
pub struct ParentObject {
    metadata: ObjectMeta,
    #[serde(skip)]
    id: ObjectId,
}

impl ParentObject {
    pub fn new(id: ObjectId) -> Self {
        let name = format!("{}/{}", id.kind.as_str(), id.key.name);
        Self {
            metadata: ObjectMeta {
                name: Some(name),
                namespace: Some(id.key.namespace.to_string()),
                ..ObjectMeta::default()
            },
            id,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Every write is tried, even if an earlier one fails.
pub async fn reconcile(parent: Arc<ParentObject>, context: Arc<Context>) -> Result<Action, Error> {
    let (id, client) = (&parent.id, &context.client);
    let unread = context.state.lock().unread_files(id);
    let mut failure = None;
    for (file, version) in unread {
        match read_file(client, &file).await {
            Ok(content) => context.state.lock().put_file(file, version, content),
            Err(error) => failure = Some(format!("cannot read {}: {}", file.key, describe(&error))),
        }
    }

    let plan = context.state.lock().plan(id, Utc::now(), |tunnel| context.owned.table(tunnel));
    context.work_pending.notify_one();
    let mut outcome = WriteResults::default();
    if let Some(objects) = &plan.router {
        for (name, event) in plan.audit {
            record_hostname(&context.store, &objects.tunnel, &name, event);
        }
        context.endpoint_needs.note(objects);
        let written = context.owned.write(client, objects).await;
        let written = written.map(|cluster_ip| RouterWritten { revision: objects.table.revision, cluster_ip });
        outcome.router = Some(written.map_err(router_fault));
    }
    if let Some(write) = plan.tunnel {
        outcome.tunnel = write_tunnel(client, write).await.err();
    }
    let faults = outcome.router.iter().filter_map(|written| written.as_ref().err()).chain(&outcome.tunnel);
    let failure = faults.map(|fault| fault.message.clone()).next().or(failure);
    context.state.lock().finish(id, outcome);

    match (failure, plan.due_at) {
        (Some(failure), _) => Err(Error(failure)),
        (None, Some(due_at)) => Ok(Action::requeue((due_at - Utc::now()).to_std().unwrap_or_default())),
        (None, None) => Ok(Action::await_change()),
    }
}

pub fn retry(parent: Arc<ParentObject>, error: &Error, _: Arc<Context>) -> Action {
    tracing::warn!(parent = %parent.id, %error, "cannot reconcile the routes; trying again");
    Action::requeue(RETRY)
}

async fn read_file(client: &Client, file: &FileId) -> kube::Result<Files> {
    let (namespace, name) = (&*file.key.namespace, &*file.key.name);
    let entries: BTreeMap<String, Vec<u8>> = match file.kind {
        FileKind::Secret => {
            let secret = Api::<Secret>::namespaced(client.clone(), namespace).get_opt(name).await?;
            secret.and_then(|it| it.data).into_iter().flatten().map(|(name, bytes)| (name, bytes.0)).collect()
        }
        FileKind::ConfigMap => {
            let map = Api::<ConfigMap>::namespaced(client.clone(), namespace).get_opt(name).await?;
            map.and_then(|it| it.data).into_iter().flatten().map(|(name, text)| (name, text.into())).collect()
        }
    };
    Ok(file.select(entries))
}

async fn write_tunnel(client: &Client, write: TunnelWrite) -> Result<(), Fault> {
    let api = |namespace: &str| Api::<Tunnel>::namespaced(client.clone(), namespace);
    let (name, written) = match write {
        TunnelWrite::Create(tunnel) => {
            let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
            (tunnel.name_any().into(), api(tunnel.namespace_name()).create(&params, &tunnel).await.map(drop))
        }
        TunnelWrite::Patch(key, patch) => {
            let patched = api(&key.namespace).patch_metadata(&key.name, &patch_params(), &Patch::Merge(patch)).await;
            (key.name, patched.map(drop))
        }
        TunnelWrite::Delete(key, uid) => {
            let params = DeleteParams::background()
                .preconditions(Preconditions { uid: Some(uid.to_string()), resource_version: None });
            let deleted = api(&key.namespace).delete(&key.name, &params).await;
            (key.name, deleted.map(drop))
        }
    };
    // The cache is behind, and the watch's next event will start another reconciliation.
    ignore_codes(written, &[404, 409]).map_err(|error| api_fault(&format!("cannot write Tunnel {name}"), &error))
}

fn router_fault(error: ChildError) -> Fault {
    match error {
        ChildError::Foreign(object) => {
            let message =
                format!("{object} is in the way of the router: delete it, or give the Tunnel or Gateway another name");
            Fault::new(Scope::Route, Reason::ResourceConflict.as_str(), message)
        }
        ChildError::Api(error) => api_fault("cannot write the router's table, or what goes with it", &error),
    }
}

fn api_fault(what: &str, error: &kube::Error) -> Fault {
    let is_refusal = matches!(error, kube::Error::Api(status) if matches!(status.code, 400 | 403 | 422 | 500));
    let reason = if is_refusal { "TunnelRefused" } else { Reason::KubernetesError.as_str() };
    Fault::new(Scope::Route, reason, format!("{what}: {}", describe(error)))
}
