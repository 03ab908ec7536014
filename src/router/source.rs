//! Follows the Secret that holds the table, and tells the operator which revision is served.
//!
//! The Secret is both watched and mounted. The watch brings a change at once. The mount is a minute late, but
//! needs no way to the API server.

use std::{fs, io, path::Path, pin::pin, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::api::{coordination::v1::Lease, core::v1::Secret};
use kube::{Api, Client, api::Patch};
use kube_runtime::{WatchStreamExt, watcher};
use serde_json::json;
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

use super::{Options, state::Router};
use crate::{
    cluster::{describe, patch_params, watch_config},
    table::{Codec, Table},
};

const MOUNT_POLL: Duration = Duration::from_secs(5);
/// Short, because the operator replaces a router that is slow to confirm a table.
const RETRY: Duration = Duration::from_secs(2);

/// The entries of the Secret.
#[derive(Clone, Default, PartialEq)]
struct Entries {
    revision: u64,
    table: Vec<u8>,
    token: Option<Vec<u8>>,
}

impl Entries {
    fn new(mut entry: impl FnMut(&str) -> Option<Vec<u8>>) -> Self {
        // The revision is read first. If the mounted Secret changes meanwhile, the table is then no older than the
        // revision.
        let revision = entry(Table::REVISION_KEY).and_then(|text| parse_revision(&text)).unwrap_or_default();
        Self { revision, table: entry(Table::KEY).unwrap_or_default(), token: entry(Table::TOKEN_KEY) }
    }
}

/// Whatever becomes of the Secret or of the API server, the last good table stays.
pub async fn follow(client: Client, options: &Options, router: &Arc<Router>) {
    // A table that is overtaken while another is being read is skipped.
    let latest = watch::Sender::new(Entries::default());
    let served = watch::Sender::new(0);
    tokio::join!(
        serve(latest.subscribe(), options.table_revision, router, &served),
        confirm(client.clone(), options, served.subscribe()),
        follow_mount(&latest),
        follow_watch(client, &options.table, &latest),
    );
}

async fn follow_watch(client: Client, name: &str, latest: &watch::Sender<Entries>) {
    let config = watch_config().fields(&format!("metadata.name={name}"));
    let mut secrets = pin!(watcher(Api::<Secret>::default_namespaced(client), config).applied_objects());
    while let Some(secret) = secrets.next().await {
        match secret.map(|secret| secret.data.unwrap_or_default()) {
            Ok(mut data) => {
                let entries = Entries::new(|key| Some(data.remove(key)?.0));
                latest.send_if_modified(|last| std::mem::replace(last, entries) != *last);
            }
            Err(error) => {
                tracing::warn!(%error, "lost the watch on the table");
                sleep(RETRY).await;
            }
        }
    }
}

async fn follow_mount(latest: &watch::Sender<Entries>) {
    let file = |key: &str| fs::read(Path::new(Table::MOUNT).join(key)).ok();
    loop {
        let mounted = file(Table::REVISION_KEY).and_then(|text| parse_revision(&text));
        if mounted > Some(latest.borrow().revision) {
            latest.send_replace(Entries::new(file));
        }
        sleep(MOUNT_POLL).await;
    }
}

async fn serve(mut unread: watch::Receiver<Entries>, oldest: u64, router: &Arc<Router>, served: &watch::Sender<u64>) {
    let mut codec = Codec::default();
    while unread.changed().await.is_ok() {
        let Entries { revision, table, token } = unread.borrow_and_update().clone();
        *router.token.lock() = token;
        // The operator counts on a new pod to have at least the revision that the pod's annotation names.
        if revision < oldest {
            continue;
        }
        let swapping = router.clone();
        let Ok((outcome, used)) = spawn_blocking(move || (swap(&swapping, &table, &mut codec), codec)).await else {
            return;
        };
        codec = used;
        match outcome {
            Ok(()) => {
                served.send_replace(revision);
            }
            Err(error) => {
                router.traffic.refused_tables.inc();
                tracing::error!(%error, "cannot read the new table; keeping the last one");
            }
        }
    }
}

fn swap(router: &Router, stored: &[u8], codec: &mut Codec) -> io::Result<()> {
    let table = codec.decode(stored)?;
    tracing::info!(routes = table.routes.len(), "serving a new table");
    router.swap(table);
    Ok(())
}

async fn confirm(client: Client, options: &Options, mut served: watch::Receiver<u64>) {
    let Some(pod) = &options.pod_name else { return };
    let leases = Api::<Lease>::default_namespaced(client);
    let key = [Table::CONFIRMATION_PREFIX, pod].concat();
    while served.changed().await.is_ok() {
        let revision = served.borrow_and_update().to_string();
        let patch = Patch::Merge(json!({"metadata": {"annotations": {&key: revision}}}));
        if let Err(error) = leases.patch_metadata(&options.table, &patch_params(), &patch).await {
            tracing::warn!(error = describe(&error), "cannot confirm the table");
            sleep(RETRY).await;
            served.mark_changed();
        }
    }
}

fn parse_revision(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
