//! Writes a pod's status.

use std::net::Ipv4Addr;

use chrono::{SecondsFormat, Utc};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt, api::Patch};
use serde_json::{Value, json};

use crate::fixed;

#[derive(Clone, PartialEq)]
pub enum State {
    Waiting {
        reason: &'static str,
        message: String,
    },
    Running {
        ready: bool,
    },
    /// The container exited and will not run again.
    Ended {
        code: i32,
    },
}

pub struct Reporter {
    api: Api<Pod>,
    pod: Pod,
    address: Ipv4Addr,
    created: String,
    started: Option<String>,
    reported: Option<State>,
    /// How often the container has been started.
    starts: u32,
}

impl Reporter {
    pub fn new(api: Api<Pod>, pod: Pod, address: Ipv4Addr) -> Self {
        Self { api, pod, address, created: now(), started: None, reported: None, starts: 0 }
    }

    pub fn count_start(&mut self) {
        self.starts += 1;
        self.started = Some(now());
    }

    pub async fn report(&mut self, state: State) {
        if self.reported.as_ref() == Some(&state) {
            return;
        }
        let patch = json!({"metadata": {"uid": self.pod.uid()}, "status": self.status(&state)});
        match self.api.patch_status(&self.pod.name_any(), &Default::default(), &Patch::Merge(patch)).await {
            Ok(_) => self.reported = Some(state),
            Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => {}
            Err(error) => eprintln!("sandbox: cannot write the status of pod {}: {error}", self.pod.name_any()),
        }
    }

    fn status(&self, state: &State) -> Value {
        let ready = *state == State::Running { ready: true };
        let (phase, detail) = match state {
            State::Waiting { reason, message } => {
                let phase = if self.starts == 0 { "Pending" } else { "Running" };
                (phase, json!({"waiting": {"reason": reason, "message": message}}))
            }
            State::Running { .. } => ("Running", json!({"running": {"startedAt": self.started}})),
            State::Ended { code } => {
                let (phase, reason) = if *code == 0 { ("Succeeded", "Completed") } else { ("Failed", "Error") };
                (
                    phase,
                    json!({"terminated": {"exitCode": code, "reason": reason, "startedAt": self.started, "finishedAt": now()}}),
                )
            }
        };
        let containers = self.pod.spec.iter().flat_map(|spec| &spec.containers).map(|container| {
            json!({
                "name": container.name, "image": container.image, "imageID": "", "state": detail,
                "ready": ready, "started": matches!(state, State::Running { .. }),
                "restartCount": self.starts.saturating_sub(1),
            })
        });
        let condition = |kind, holds, since| json!({"type": kind, "status": if holds { "True" } else { "False" }, "lastTransitionTime": since});
        json!({
            "phase": phase,
            "hostIP": fixed::NODE_IP,
            "podIP": self.address,
            "podIPs": [{"ip": self.address}],
            "startTime": self.created,
            "conditions": [
                condition("PodScheduled", true, self.created.clone()),
                condition("Initialized", true, self.created.clone()),
                condition("ContainersReady", ready, now()),
                condition("Ready", ready, now()),
            ],
            "containerStatuses": containers.collect::<Vec<_>>(),
        })
    }
}

fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true)
}
