//! The objects that a Tunnel owns, with only the fields that the operator means to own. No I/O.

use base64::{Engine, engine::general_purpose::STANDARD};
use kube::{Resource, ResourceExt};
use serde_json::{Map, Value, json};

use crate::{
    cloudflare::ConnectorToken,
    controller::{
        FIELD_MANAGER, Settings,
        plan::{Plan, SECRET_MOUNT},
    },
    resource::{Tunnel, digest, label, secret_key},
};

const RBAC: &str = "rbac.authorization.k8s.io";
const METRICS_PORT: u16 = 2000;

pub struct Manifests<'a> {
    pub settings: &'a Settings,
    pub tunnel: &'a Tunnel,
}

impl Manifests<'_> {
    pub fn replicas(&self) -> u8 {
        self.tunnel.spec.connector.as_ref().and_then(|connector| connector.replicas).unwrap_or(1)
    }

    pub fn secret(&self, plan: &Plan, token: &ConnectorToken, old_run_token: Option<&str>) -> Value {
        let mut data: Map<String, Value> = Map::new();
        let mut put = |key: &str, value: &str| data.insert(key.into(), STANDARD.encode(value).into());
        put(secret_key::TOKEN, token.expose());
        for (file, pem) in &plan.authorities {
            put(file, pem);
        }
        if self.tunnel.spec.is_leased() {
            let prefix = format!("{}.", self.tunnel.id());
            let new = format!("{prefix}{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
            let is_sound = |old: &&str| old.starts_with(&prefix) && old.len() == new.len();
            put(secret_key::RUN_TOKEN, old_run_token.filter(is_sound).unwrap_or(&new));
        }
        json!({"metadata": self.metadata(), "data": data})
    }

    pub fn role(&self) -> Value {
        let rule = json!({"apiGroups": [""], "resources": ["secrets"], "resourceNames": [self.tunnel.child_name()], "verbs": ["get"]});
        json!({"metadata": self.metadata(), "rules": [rule]})
    }

    pub fn binding(&self, owner: &str) -> Value {
        json!({
            "metadata": self.metadata(),
            "roleRef": {"apiGroup": RBAC, "kind": "Role", "name": self.tunnel.child_name()},
            "subjects": [{"apiGroup": RBAC, "kind": "User", "name": owner}],
        })
    }

    pub fn disruption_budget(&self) -> Value {
        let spec =
            json!({"maxUnavailable": 1, "unhealthyPodEvictionPolicy": "AlwaysAllow", "selector": self.selector()});
        json!({"metadata": self.metadata(), "spec": spec})
    }

    pub fn deployment(&self, plan: &Plan, token: &ConnectorToken) -> Value {
        // cloudflared reads its files once, so a change of any must replace the pods.
        let files: Vec<&str> = plan.authorities.keys().map(String::as_str).chain([token.expose()]).collect();
        json!({
            "metadata": self.metadata(),
            "spec": {
                "replicas": self.replicas(),
                "revisionHistoryLimit": 2,
                "selector": self.selector(),
                "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}},
                "template": {
                    "metadata": {"labels": self.labels(), "annotations": {"tunnel-operator.dev/files-hash": digest(&files)}},
                    "spec": self.pod(),
                },
            },
        })
    }

    fn pod(&self) -> Value {
        let spread = |key: &str| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": self.selector()});
        let mut pod = json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": self.settings.connector_drain_sec + 5,
            // The image names its own user, which leaves OpenShift free to choose another.
            "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
            "topologySpreadConstraints": [spread("kubernetes.io/hostname"), spread("topology.kubernetes.io/zone")],
            "volumes": [{"name": "tunnel", "secret": {"secretName": self.tunnel.child_name()}}],
            "containers": [self.container()],
        });
        if let (Value::Object(pod), Value::Object(placement)) = (&mut pod, json!(self.settings.connector_placement)) {
            pod.extend(placement);
        }
        pod
    }

    fn container(&self) -> Value {
        let connector = self.tunnel.spec.connector.clone().unwrap_or_default();
        let mut args = vec![
            "tunnel".into(),
            "--no-autoupdate".into(),
            "--output=json".into(),
            format!("--metrics=0.0.0.0:{METRICS_PORT}"),
            format!("--grace-period={}s", self.settings.connector_drain_sec),
        ];
        args.extend(connector.protocol.and_then(|protocol| Some(format!("--protocol={}", json!(protocol).as_str()?))));
        args.extend(["run".into(), format!("--token-file={SECRET_MOUNT}/{}", secret_key::TOKEN)]);
        let resources = connector.resources.filter(|resources| *resources != Default::default()).map_or_else(
            || json!({"requests": {"cpu": "20m", "memory": "48Mi"}, "limits": {"memory": "256Mi"}}),
            |resources| json!(resources),
        );
        json!({
            "name": "cloudflared",
            "image": self.settings.connector_image,
            "args": args,
            "ports": [{"name": "metrics", "containerPort": METRICS_PORT, "protocol": "TCP"}],
            "readinessProbe": {"httpGet": {"path": "/ready", "port": "metrics"}, "periodSeconds": 2, "timeoutSeconds": 2},
            // Not /ready: a restart cannot mend an outage at Cloudflare.
            "livenessProbe": {"httpGet": {"path": "/healthcheck", "port": "metrics"}, "timeoutSeconds": 5, "failureThreshold": 6},
            "resources": resources,
            "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "volumeMounts": [{"name": "tunnel", "mountPath": SECRET_MOUNT, "readOnly": true}],
        })
    }

    fn metadata(&self) -> Value {
        json!({
            "name": self.tunnel.child_name(),
            "labels": self.labels(),
            "ownerReferences": [self.tunnel.controller_owner_ref(&())],
        })
    }

    fn labels(&self) -> Value {
        json!({
            "app.kubernetes.io/name": "cloudflared",
            "app.kubernetes.io/managed-by": FIELD_MANAGER,
            // Velero restores objects without their owner, and they would then be in the way.
            "velero.io/exclude-from-backup": "true",
            label::CLASS: self.settings.class_name,
            label::TUNNEL: self.tunnel.name_any(),
        })
    }

    fn selector(&self) -> Value {
        json!({"matchLabels": {label::TUNNEL: self.tunnel.name_any()}})
    }
}
