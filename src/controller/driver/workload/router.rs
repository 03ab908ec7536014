//! What a pod with a router has beside cloudflared. No I/O.

use k8s_openapi::{
    api::core::v1::{
        ConfigMapProjection, Container, ContainerPort, DownwardAPIProjection, DownwardAPIVolumeFile, EnvVar,
        EnvVarSource, HTTPGetAction, ObjectFieldSelector, PodSpec, Probe, ProjectedVolumeSource, ResourceFieldSelector,
        SecretVolumeSource, ServiceAccountTokenProjection, Sysctl, Volume, VolumeMount, VolumeProjection,
    },
    apimachinery::pkg::{api::resource::Quantity, util::intstr::IntOrString},
};

use super::{pod, resources};
use crate::{
    controller::Settings,
    resource::{RouterSpec, Tunnel, annotation},
    table::Table,
};

/// A pod's annotation that makes Istio start its proxy first. The router's startup probe goes
/// through that proxy, which as an ordinary container would start only once the probe has passed.
pub const ISTIO_NATIVE_SIDECAR: &str = "sidecar.istio.io/nativeSidecar";
const TOKEN_VOLUME: &str = "router-token";
const TABLE_VOLUME: &str = "router-table";

/// The router is a sidecar, so it has its table before cloudflared connects, and stops after it.
pub fn add_to(pod: &mut PodSpec, settings: &Settings, tunnel: &Tunnel) {
    pod.service_account_name = Some(tunnel.router_name());
    pod.volumes.get_or_insert_default().extend([token(), table(tunnel)]);
    pod.init_containers = Some(vec![container(settings, tunnel)]);
    if tunnel.spec.router.as_ref().is_some_and(|router| router.cluster_address) {
        let low_ports = Sysctl { name: "net.ipv4.ip_unprivileged_port_start".into(), value: "0".into() };
        pod.security_context.get_or_insert_default().sysctls = Some(vec![low_ports]);
    }
}

fn container(settings: &Settings, tunnel: &Tunnel) -> Container {
    let port = i32::from(RouterSpec::ADMIN_PORT);
    let get = HTTPGetAction { path: Some("/ready".into()), port: IntOrString::Int(port), ..HTTPGetAction::default() };
    let probe = Probe { http_get: Some(get), timeout_seconds: Some(5), ..Probe::default() };
    let mut args = vec!["router".into(), format!("--table={}", tunnel.router_name())];
    args.extend((!settings.router_access_log).then(|| "--no-access-log".into()));
    Container {
        name: "router".into(),
        image: Some(settings.router_image.clone()),
        args: Some(args),
        env: Some(vec![
            variable("POD_NAME", "metadata.name".into()),
            variable("POD_IP", "status.podIP".into()),
            variable("TABLE_REVISION", format!("metadata.annotations['{}']", annotation::TABLE_REVISION)),
            memory_limit(),
        ]),
        restart_policy: Some("Always".into()),
        ports: Some(vec![ContainerPort {
            name: Some("router".into()),
            container_port: port,
            protocol: Some("TCP".into()),
            ..ContainerPort::default()
        }]),
        startup_probe: Some(Probe { period_seconds: Some(1), failure_threshold: Some(600), ..probe.clone() }),
        liveness_probe: Some(Probe { failure_threshold: Some(6), ..probe }),
        resources: Some(resources::of_router(settings, tunnel)),
        security_context: Some(pod::unprivileged()),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        volume_mounts: Some(vec![
            mount(TOKEN_VOLUME, "/var/run/secrets/kubernetes.io/serviceaccount"),
            mount(TABLE_VOLUME, Table::MOUNT),
        ]),
        ..Container::default()
    }
}

fn variable(name: &str, field_path: String) -> EnvVar {
    let field = ObjectFieldSelector { api_version: Some("v1".into()), field_path };
    let source = EnvVarSource { field_ref: Some(field), ..EnvVarSource::default() };
    EnvVar { name: name.into(), value: None, value_from: Some(source) }
}

/// In bytes. For a container with no limit, it is the node's memory.
fn memory_limit() -> EnvVar {
    // Spelt as the API server stores it, or every comparison would find a difference.
    let divisor = Some(Quantity("1".into()));
    let limit = ResourceFieldSelector { resource: "limits.memory".into(), divisor, container_name: None };
    let source = EnvVarSource { resource_field_ref: Some(limit), ..EnvVarSource::default() };
    EnvVar { name: "MEMORY_LIMIT".into(), value: None, value_from: Some(source) }
}

fn mount(volume: &str, path: &str) -> VolumeMount {
    VolumeMount { name: volume.into(), mount_path: path.into(), read_only: Some(true), ..VolumeMount::default() }
}

fn table(tunnel: &Tunnel) -> Volume {
    let secret = SecretVolumeSource { secret_name: Some(tunnel.router_name()), ..SecretVolumeSource::default() };
    Volume { name: TABLE_VOLUME.into(), secret: Some(secret), ..Volume::default() }
}

/// What Kubernetes would mount in every container. It can read the table and endpoints, and confirm the table.
fn token() -> Volume {
    let namespace = DownwardAPIVolumeFile {
        path: "namespace".into(),
        field_ref: Some(ObjectFieldSelector {
            api_version: Some("v1".into()),
            field_path: "metadata.namespace".into(),
        }),
        ..DownwardAPIVolumeFile::default()
    };
    let token = ServiceAccountTokenProjection { path: "token".into(), expiration_seconds: Some(3600), audience: None };
    let authority = ConfigMapProjection { name: "kube-root-ca.crt".into(), ..ConfigMapProjection::default() };
    let sources = vec![
        VolumeProjection { service_account_token: Some(token), ..VolumeProjection::default() },
        VolumeProjection { config_map: Some(authority), ..VolumeProjection::default() },
        VolumeProjection {
            downward_api: Some(DownwardAPIProjection { items: Some(vec![namespace]) }),
            ..VolumeProjection::default()
        },
    ];
    let projected = ProjectedVolumeSource { sources: Some(sources), default_mode: None };
    Volume { name: TOKEN_VOLUME.into(), projected: Some(projected), ..Volume::default() }
}
