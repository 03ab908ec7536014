//! The cloudflared pod. No I/O.

use k8s_openapi::{
    api::core::v1::{
        Affinity, Capabilities, Container, ContainerPort, HTTPGetAction, PodAffinityTerm, PodAntiAffinity,
        PodSecurityContext, PodSpec, Probe, SeccompProfile, SecretVolumeSource, SecurityContext,
        TopologySpreadConstraint, Volume, VolumeMount, WeightedPodAffinityTerm,
    },
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};

use super::resources;
use crate::{
    controller::Settings,
    resource::{Protocol, RouterSpec, Tunnel, secret_key},
};

const VOLUME: &str = "tunnel";
const SECRET_MOUNT: &str = "/etc/tunnel";

pub fn spec(settings: &Settings, tunnel: &Tunnel, selector: &LabelSelector, has_router: bool) -> PodSpec {
    let defaults = &settings.connector_placement;
    let secret = SecretVolumeSource { secret_name: Some(tunnel.child_name()), ..SecretVolumeSource::default() };
    PodSpec {
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        termination_grace_period_seconds: Some(i64::from(settings.connector_drain_sec) + 5),
        // The image names its own user, which leaves OpenShift free to choose another.
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
            ..PodSecurityContext::default()
        }),
        topology_spread_constraints: Some(vec![spread_over_nodes(selector)]),
        volumes: Some(vec![Volume { name: VOLUME.into(), secret: Some(secret), ..Volume::default() }]),
        containers: vec![container(settings, tunnel, has_router)],
        affinity: Some(spread_over_zones(defaults.affinity.clone(), selector)),
        image_pull_secrets: if_set(&defaults.image_pull_secrets),
        node_selector: if_set(&defaults.node_selector),
        tolerations: if_set(&defaults.tolerations),
        priority_class_name: if_set(&defaults.priority_class_name),
        ..PodSpec::default()
    }
}

fn spread_over_nodes(selector: &LabelSelector) -> TopologySpreadConstraint {
    TopologySpreadConstraint {
        topology_key: "kubernetes.io/hostname".into(),
        max_skew: 1,
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: Some(selector.clone()),
        ..TopologySpreadConstraint::default()
    }
}

/// Uses anti-affinity, unless the admin has set one. A second spread constraint would turn off the
/// spread over nodes on every node that has no zone label.
fn spread_over_zones(mut affinity: Affinity, selector: &LabelSelector) -> Affinity {
    let same_zone = PodAffinityTerm {
        topology_key: "topology.kubernetes.io/zone".into(),
        label_selector: Some(selector.clone()),
        ..PodAffinityTerm::default()
    };
    let avoided = WeightedPodAffinityTerm { weight: 100, pod_affinity_term: same_zone };
    affinity.pod_anti_affinity.get_or_insert(PodAntiAffinity {
        preferred_during_scheduling_ignored_during_execution: Some(vec![avoided]),
        required_during_scheduling_ignored_during_execution: None,
    });
    affinity
}

fn container(settings: &Settings, tunnel: &Tunnel, has_router: bool) -> Container {
    // The metrics port also serves the rules and a profiler, so other pods reach it only through the router.
    let metrics_address = if has_router { "127.0.0.1" } else { "0.0.0.0" };
    let defaults = &settings.connector_placement;
    let mut args = vec![
        "tunnel".into(),
        "--no-autoupdate".into(),
        "--output=json".into(),
        format!("--metrics={metrics_address}:{}", RouterSpec::METRICS_PORT),
        format!("--grace-period={}s", settings.connector_drain_sec),
    ];
    if let Some(protocol) = protocol(settings, tunnel) {
        args.push(format!("--protocol={}", protocol.as_str()));
    }
    args.extend(["run".into(), format!("--token-file={SECRET_MOUNT}/{}", secret_key::TOKEN)]);
    let http_get = |path: &str| HTTPGetAction {
        path: Some(path.into()),
        port: IntOrString::String("metrics".into()),
        ..HTTPGetAction::default()
    };
    Container {
        name: "cloudflared".into(),
        image: Some(settings.connector_image.clone()),
        args: Some(args),
        env: if_set(&defaults.env),
        ports: Some(vec![ContainerPort {
            name: Some("metrics".into()),
            container_port: RouterSpec::METRICS_PORT.into(),
            protocol: Some("TCP".into()),
            ..ContainerPort::default()
        }]),
        readiness_probe: Some(Probe {
            http_get: Some(http_get("/ready")),
            period_seconds: Some(2),
            timeout_seconds: Some(2),
            ..Probe::default()
        }),
        // Not /ready: a restart cannot mend an outage at Cloudflare.
        liveness_probe: Some(Probe {
            http_get: Some(http_get("/healthcheck")),
            timeout_seconds: Some(5),
            failure_threshold: Some(6),
            ..Probe::default()
        }),
        resources: Some(resources::of_cloudflared(settings, tunnel)),
        security_context: Some(unprivileged()),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        volume_mounts: Some(vec![VolumeMount {
            name: VOLUME.into(),
            mount_path: SECRET_MOUNT.into(),
            read_only: Some(true),
            ..VolumeMount::default()
        }]),
        ..Container::default()
    }
}

/// The protocol between cloudflared and the edge. None leaves the choice to cloudflared.
fn protocol(settings: &Settings, tunnel: &Tunnel) -> Option<Protocol> {
    let of_tunnel = tunnel.spec.connector.as_ref().and_then(|connector| connector.protocol);
    // Auto is cloudflared's default, so it does not count as the admin's choice.
    let of_admin = settings.connector_placement.protocol.filter(|&protocol| protocol != Protocol::Auto);
    // Over QUIC, cloudflared drops the trailers in which gRPC has its status.
    let serves_grpc = tunnel.spec.router.as_ref().is_some_and(|router| router.grpc);
    of_tunnel.or(of_admin).or(serves_grpc.then_some(Protocol::Http2))
}

pub fn unprivileged() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
        ..SecurityContext::default()
    }
}

/// An empty value is left out, so that the operator does not own its field.
fn if_set<T: Clone + Default + PartialEq>(value: &T) -> Option<T> {
    (*value != T::default()).then(|| value.clone())
}
