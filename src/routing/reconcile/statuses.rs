//! Writes statuses and Events.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use k8s_openapi::api::networking::v1::Ingress;
use kube::{
    Client, Resource,
    api::{ObjectMeta, Patch},
    core::Request,
};
use kube_runtime::events::EventType;
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::{task::JoinSet, time::sleep};

use super::Context;
use crate::{
    cluster::{describe, patch_params, publish_event},
    routing::{
        from_gateway::{
            ClassSpec, GatewaySpec, GrpcRouteSpec, HttpRouteSpec, ListenerSetSpec, Object, PolicySpec, TcpRouteSpec,
            TlsRouteSpec, UdpRouteSpec,
        },
        model::{Fault, Kind, ObjectId},
        state::StatusWrite,
    },
};

/// How many statuses are compared before other work gets a turn.
const BATCH: usize = 256;
const RETRY: Duration = Duration::from_secs(3);

/// Starts the writes of the next statuses, and says whether more could be started at once.
pub fn start_writes(context: &Arc<Context>, tasks: &mut JoinSet<()>) -> bool {
    let (mut state, now) = (context.state.lock(), Utc::now());
    for _ in 0..BATCH {
        match state.next_status(now) {
            None => return false,
            Some(StatusWrite { id, patch: None, events: None }) => state.finish_status(id, false),
            Some(write) => {
                tasks.spawn(carry_out(context.clone(), write));
            }
        }
    }
    true
}

async fn carry_out(context: Arc<Context>, StatusWrite { id, patch, events }: StatusWrite) {
    if let Some((uid, warnings)) = events {
        let (namespace, name) = (Some(id.key.namespace.to_string()), Some(id.key.name.to_string()));
        let ingress = Ingress {
            metadata: ObjectMeta { namespace, name, uid: Some(uid), ..ObjectMeta::default() },
            ..Ingress::default()
        };
        for Fault { reason, message, .. } in warnings {
            publish_event(&context.client, &ingress, EventType::Warning, reason, message).await;
        }
    }
    let must_retry = match patch {
        Some(patch) => write(&context.client, &id, patch).await,
        None => false,
    };
    context.state.lock().finish_status(id, must_retry);
}

/// Says whether the write must be tried again.
async fn write(client: &Client, id: &ObjectId, patch: Value) -> bool {
    let namespace = Some(&*id.key.namespace);
    let url = match id.kind {
        Kind::Tunnel => return false,
        Kind::Ingress => Ingress::url_path(&(), namespace),
        Kind::GatewayClass => Object::<ClassSpec>::url_path(&(), None),
        Kind::Gateway => Object::<GatewaySpec>::url_path(&(), namespace),
        Kind::ListenerSet => Object::<ListenerSetSpec>::url_path(&(), namespace),
        Kind::HttpRoute => Object::<HttpRouteSpec>::url_path(&(), namespace),
        Kind::GrpcRoute => Object::<GrpcRouteSpec>::url_path(&(), namespace),
        Kind::TlsRoute => Object::<TlsRouteSpec>::url_path(&(), namespace),
        Kind::TcpRoute => Object::<TcpRouteSpec>::url_path(&(), namespace),
        Kind::UdpRoute => Object::<UdpRouteSpec>::url_path(&(), namespace),
        Kind::BackendTlsPolicy => Object::<PolicySpec>::url_path(&(), namespace),
    };
    let call = async {
        let request =
            Request::new(url).patch_subresource("status", &id.key.name, &patch_params(), &Patch::Merge(patch));
        client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await
    };
    let Err(error) = call.await else { return false };
    let code = if let kube::Error::Api(status) = &error { status.code } else { 0 };
    // The watch will bring what has changed.
    if matches!(code, 404 | 409) {
        return false;
    }
    tracing::warn!(object = %id, error = describe(&error), "cannot write a status");
    let may_pass = !matches!(code, 400 | 422);
    if may_pass {
        sleep(RETRY).await;
    }
    may_pass
}
