//! Follows the Secret that holds the table. A mounted one would change a minute late.

use std::{pin::pin, sync::Arc};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use kube_runtime::{WatchStreamExt, watcher};
use tokio::{sync::watch, task::spawn_blocking};

use super::state::Router;
use crate::{
    cluster::watch_config,
    table::{Codec, Table},
};

/// Whatever becomes of the Secret or of the API server, the last good table stays.
pub async fn follow(client: Client, name: &str, router: &Arc<Router>) {
    // A table that is overtaken while another is being read is skipped.
    let (latest, mut unread) = watch::channel(Vec::new());
    let receive = async {
        let config = watch_config().fields(&format!("metadata.name={name}"));
        let secrets = watcher(Api::<Secret>::default_namespaced(client), config).default_backoff().applied_objects();
        let mut secrets = pin!(secrets);
        while let Some(secret) = secrets.next().await {
            match secret.map(|secret| secret.data.unwrap_or_default()) {
                Ok(mut data) => {
                    *router.token.lock() = data.remove(Table::TOKEN_KEY).map(|token| token.0);
                    let stored = data.remove(Table::KEY).unwrap_or_default().0;
                    latest.send_if_modified(|last| std::mem::replace(last, stored) != *last);
                }
                Err(error) => tracing::warn!(%error, "lost the watch on the table"),
            }
        }
    };
    let read = async {
        let mut codec = Codec::default();
        while unread.changed().await.is_ok() {
            let (stored, router) = (unread.borrow_and_update().clone(), router.clone());
            codec = spawn_blocking(move || take(&router, &stored, codec)).await.unwrap_or_default();
        }
    };
    tokio::join!(receive, read);
}

fn take(router: &Router, stored: &[u8], mut codec: Codec) -> Codec {
    match codec.decode(stored) {
        Ok(table) => {
            tracing::info!(routes = table.routes.len(), "serving a new table");
            router.swap(table);
        }
        Err(error) => {
            router.traffic.refused_tables.inc();
            tracing::error!(%error, "cannot read the new table; keeping the last one");
        }
    }
    codec
}
