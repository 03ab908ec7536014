//! The life of one pod: bound, started, restarted, stopped and deleted.

use std::{
    fs,
    net::Ipv4Addr,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Preconditions},
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::{
    process::Child,
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    Node,
    container::Container,
    probe,
    status::{Reporter, State},
};
use crate::{exit::status_number, fixed};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// A container that ran this long is not in a crash loop.
const STABLE_AFTER: Duration = Duration::from_secs(2);
const KILLED: i32 = 137;

pub(super) async fn run(node: Arc<Node>, address: Ipv4Addr, updates: watch::Receiver<Pod>) {
    let pod = updates.borrow().clone();
    let name = pod.name_any();
    let api = Api::<Pod>::namespaced(node.client.clone(), &pod.namespace().unwrap_or_default());
    // This fails only for a pod that is bound or gone already.
    let binding = json!({"apiVersion": "v1", "kind": "Binding", "metadata": {"name": name}, "target": {"name": fixed::NODE_NAME}});
    api.create_subresource::<_, Value>("binding", &name, &Default::default(), &binding).await.ok();

    let mut life = Life { reporter: Reporter::new(api.clone(), pod.clone(), address), updates };
    let code = match Container::of(node, pod.clone(), address) {
        Ok(container) => {
            let code = life.keep_running(&container).await;
            fs::remove_dir_all(&container.folder).ok();
            code
        }
        Err(error) => {
            life.reporter.report(State::Waiting { reason: "ErrImagePull", message: error.to_string() }).await;
            deletion(&mut life.updates).await;
            KILLED
        }
    };
    life.reporter.report(State::Ended { code }).await;

    // A bound pod stays until its node confirms that it has stopped.
    deletion(&mut life.updates).await;
    let this_pod = Preconditions { uid: pod.uid(), resource_version: None };
    api.delete(&name, &DeleteParams::default().grace_period(0).preconditions(this_pod)).await.ok();
}

struct Life {
    reporter: Reporter,
    updates: watch::Receiver<Pod>,
}

impl Life {
    /// Runs the container until its restart policy or a deletion ends it, and returns its exit code.
    async fn keep_running(&mut self, container: &Container) -> i32 {
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let waiting = match self.run_once(container).await {
                Ok(code) if self.is_deleted() || !restarts(container, code) => return code,
                Ok(code) => State::Waiting { reason: "CrashLoopBackOff", message: format!("exited with code {code}") },
                Err(error) => State::Waiting { reason: "CreateContainerConfigError", message: format!("{error:#}") },
            };
            self.reporter.report(waiting).await;
            if began.elapsed() > STABLE_AFTER {
                backoff = FIRST_BACKOFF;
            }
            if timeout(backoff, deletion(&mut self.updates)).await.is_ok() {
                return KILLED;
            }
            backoff = LONGEST_BACKOFF.min(backoff * 2);
        }
    }

    async fn run_once(&mut self, container: &Container) -> Result<i32> {
        let node = &container.node;
        let mut data_changes = node.data_changes.subscribe();
        let mut readiness = pin!(probe::changes(container)?);
        let mut child = container.start().await?;
        let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).context("the process is gone")?;
        node.processes.insert(format!("{}/{}", container.namespace(), container.pod.name_any()), pid, container.image);
        self.reporter.count_start();
        self.reporter.report(State::Running { ready: false }).await;

        let status = loop {
            tokio::select! {
                status = child.wait() => break status,
                grace = deletion(&mut self.updates) => break stop(&mut child, pid, grace).await,
                Some(ready) = readiness.next() => self.reporter.report(State::Running { ready }).await,
                changed = data_changes.recv() => {
                    // After missed changes, any namespace may have had one.
                    if changed.ok().is_none_or(|namespace| namespace == container.namespace()) {
                        // As with a kubelet, the files stay when their source is deleted.
                        container.sync_volumes().await.ok();
                    }
                }
            }
        };
        node.processes.remove(pid);
        Ok(status_number(status?))
    }

    fn is_deleted(&self) -> bool {
        self.updates.has_changed().is_err() || self.updates.borrow().metadata.deletion_timestamp.is_some()
    }
}

fn restarts(container: &Container, code: i32) -> bool {
    match container.pod_spec.restart_policy.as_deref() {
        Some("Never") => false,
        Some("OnFailure") => code != 0,
        _ => true,
    }
}

/// Waits until the pod is being deleted, and returns its grace period.
async fn deletion(updates: &mut watch::Receiver<Pod>) -> Duration {
    let pod = updates.wait_for(|pod| pod.metadata.deletion_timestamp.is_some()).await;
    let seconds = pod.ok().and_then(|pod| pod.metadata.deletion_grace_period_seconds);
    Duration::from_secs(seconds.unwrap_or_default().unsigned_abs())
}

async fn stop(child: &mut Child, pid: Pid, grace: Duration) -> std::io::Result<std::process::ExitStatus> {
    kill_process(pid, Signal::TERM).ok();
    tokio::select! {
        status = child.wait() => return status,
        () = sleep(grace) => child.start_kill()?,
    }
    child.wait().await
}
