//! The summary of a tunnel that the HTTP API returns, and that history keeps after the Tunnel is deleted.

use chrono::{DateTime, Utc};
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::resource::{
    ConditionType, Hostname, InstallId, Phase, Reason, Scheme, ServicePort, ServiceTarget, StopReason, Tunnel,
    TunnelSpec,
};

/// A tunnel, live or stopped.
// The store keeps this as JSON, so a new field must be optional.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    /// The Tunnel's UID.
    #[cfg_attr(feature = "operator", schema(format = Uuid))]
    pub id: String,
    pub namespace: String,
    pub name: String,
    pub owner: Option<String>,
    /// The first hostname that it has or asked for.
    pub hostname: String,
    /// The other hostnames of a local tunnel. If it has any, its log has the hostname before each path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_hostnames: Vec<String>,
    /// Where its requests end up, such as `localhost:3000` or `svc/web:80`.
    pub target: String,
    /// The target's port, or its scheme's usual one if the Tunnel gives no number.
    pub port: u16,
    /// `tcp` or `ssh`, if that is what visitors speak.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scheme: Option<String>,
    pub status: Status,
    pub created_at: DateTime<Utc>,
    pub stopped_at: Option<DateTime<Utc>>,
    /// `user_requested`, `stale_lease`, `ttl_expired` or `session_ended`.
    pub stop_reason: Option<String>,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Creating,
    Active,
    Stopping,
    Stopped,
    Failed,
}

impl Summary {
    pub fn of(tunnel: &Tunnel, base_domain: &Hostname, install: &InstallId) -> Self {
        let state = tunnel.status_or_empty();
        let status = match state.phase {
            _ if tunnel.deleted_at().is_some() => Status::Stopping,
            Some(Phase::Failed) => Status::Failed,
            _ if state.activated_at.is_some() => Status::Active,
            _ => Status::Creating,
        };
        let not_ready = state.condition(ConditionType::Ready).filter(|ready| {
            ready.status != "True" && ready.reason != Reason::Creating && ready.reason != Reason::Stopping
        });
        Self {
            id: tunnel.id().to_string(),
            namespace: tunnel.namespace_name().into(),
            name: tunnel.name_any(),
            owner: tunnel.spec.owner.clone(),
            hostname: hostname(tunnel, base_domain, install).map(|name| name.to_string()).unwrap_or_default(),
            more_hostnames: tunnel.spec.more_hostnames(base_domain).map(|name| name.to_string()).collect(),
            target: tunnel.spec.target(),
            port: port(tunnel),
            scheme: scheme(tunnel).filter(|scheme| scheme.is_stream()).map(|scheme| scheme.as_str().into()),
            status,
            created_at: tunnel.created_at(),
            stopped_at: None,
            stop_reason: tunnel.stop_reason().map(|reason| reason.as_str().into()),
            last_error: state
                .condition(ConditionType::Stalled)
                .or(not_ready)
                .map(|condition| condition.message.clone()),
        }
    }

    /// The summary that history keeps of a Tunnel that has been cleaned up. None if the Tunnel has neither a
    /// hostname in its status nor a failure.
    pub fn of_stopped(tunnel: &Tunnel, base_domain: &Hostname, install: &InstallId, at: DateTime<Utc>) -> Option<Self> {
        let state = tunnel.status_or_empty();
        let failure = state.condition(ConditionType::Stalled).map(|stalled| stalled.message.clone());
        if failure.is_none() && state.hostnames.is_empty() {
            return None;
        }
        Some(Self {
            status: if failure.is_some() { Status::Failed } else { Status::Stopped },
            stopped_at: Some(at),
            last_error: failure,
            ..Self::of(tunnel, base_domain, install)
        })
    }

    pub fn scope(&self) -> Scope {
        Scope::of(self.owner.as_deref(), &self.namespace)
    }

    /// Whether the target is on a developer's machine. Any text that [`TunnelSpec::target`] does not give for a
    /// target in the cluster counts as local.
    pub fn is_local(&self) -> bool {
        let is_in_cluster = ["ingresses", TunnelSpec::GATEWAY_TARGET, "-"].contains(&self.target.as_str())
            || self.target.starts_with("svc/")
            || self.target.starts_with("status ");
        !is_in_cluster
    }

    pub fn serves(&self, hostname: &str) -> bool {
        self.hostname == hostname || self.more_hostnames.iter().any(|name| name == hostname)
    }

    /// How the paths of one hostname's requests begin in the tunnel's log. A router always logs `//host/path`, and
    /// the plugin does so only if the tunnel has several hostnames.
    pub fn log_prefix(&self, hostname: &Hostname) -> String {
        if self.is_local() && self.more_hostnames.is_empty() { String::new() } else { format!("//{hostname}/") }
    }

    pub fn has_stale_lease(&self) -> bool {
        self.stop_reason.as_deref() == Some(StopReason::StaleLease.as_str())
    }

    pub fn url(&self) -> String {
        format!("{}://{}", self.scheme.as_deref().unwrap_or("https"), self.hostname)
    }

    pub fn slug(&self) -> &str {
        self.hostname.split('.').next().unwrap_or_default()
    }

    /// Whether `id` is the tunnel's UID, hostname or slug.
    pub fn answers_to(&self, id: &str) -> bool {
        [&self.id, &self.hostname, self.slug()].iter().any(|name| name.eq_ignore_ascii_case(id))
    }

    /// A sort key. If several tunnels have had the same hostname or slug, that name refers to the one with the greatest
    /// key.
    pub fn precedence(&self) -> impl Ord + use<> {
        let rank = match self.status {
            Status::Failed => 0,
            Status::Stopped => 1,
            Status::Stopping => 2,
            Status::Creating => 3,
            Status::Active => 4,
        };
        (rank, self.stopped_at, self.created_at)
    }
}

fn hostname(tunnel: &Tunnel, base_domain: &Hostname, install: &InstallId) -> Option<Hostname> {
    let from_status = tunnel.status_or_empty().hostnames.first().map(|hostname| hostname.name.clone());
    from_status.or_else(|| install.default_hostnames(tunnel, base_domain).into_iter().next())
}

fn port(tunnel: &Tunnel) -> u16 {
    if let Some(local) = &tunnel.spec.local {
        return local.port;
    }
    let service = tunnel.spec.service_routes().find_map(|route| route.service);
    match service {
        Some(ServiceTarget { port: Some(ServicePort::Number(port)), .. }) => port,
        Some(ServiceTarget { scheme: Some(Scheme::Https), .. }) => 443,
        Some(ServiceTarget { scheme: Some(Scheme::Ssh), .. }) => 22,
        _ => 80,
    }
}

fn scheme(tunnel: &Tunnel) -> Option<Scheme> {
    match &tunnel.spec.local {
        Some(local) => local.scheme,
        None => tunnel.spec.service_routes().next()?.service?.scheme,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_kind_of_target_has_its_url_and_says_whether_requests_are_listed() {
        for (mut spec, scheme, is_local) in [
            (json!({"local": {"port": 3000}}), "https", true),
            (json!({"local": {"port": 3000, "target": "a folder"}}), "https", true),
            (json!({"local": {"port": 22, "scheme": "ssh", "target": "ssh://localhost:22"}}), "ssh", true),
            (json!({"service": {"name": "web", "scheme": "https"}}), "https", false),
            (json!({"service": {"name": "db", "scheme": "tcp"}}), "tcp", false),
            (json!({"routes": [{"status": 404}]}), "https", false),
        ] {
            spec["slug"] = json!("app");
            let (base, install) = ("example.com".parse().unwrap(), "test".parse().unwrap());
            let summary = Summary::of(&Tunnel::fixture("dev", "app", spec), &base, &install);
            assert_eq!(summary.url(), format!("{scheme}://app.example.com"));
            assert_eq!(summary.is_local(), is_local, "{}", summary.target);
        }
    }
}
