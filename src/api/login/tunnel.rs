//! The Tunnel that publishes `login.hostname`. The controller serves it as it does any other. No I/O.

use std::sync::Arc;

use kube::ResourceExt;
use kube_runtime::reflector::ObjectRef;

use super::access::Application;
use crate::{
    api::Config,
    cluster::Tunnels,
    resource::{Access, Exemption, Hostname, ServiceTarget, Tunnel, TunnelSpec, annotation},
};

/// A CLI sends no Access token. These paths check their callers themselves.
const EXEMPT: [&str; 2] = ["/healthz", "/v1"];

pub fn wanted(config: &Config, hostname: &Hostname) -> Tunnel {
    let exempt = EXEMPT.map(|path| Exemption { path: path.into(), hostname: None }).into();
    let spec = TunnelSpec {
        hostname: Some(hostname.clone()),
        service: Some(ServiceTarget { name: config.login.service.clone(), port: None, scheme: None }),
        access: Some(Access { exempt, ..config.login.access.clone() }),
        class_name: config.class.clone(),
        ..TunnelSpec::default()
    };
    let mut tunnel = Tunnel::new(&format!("login-{}", config.class), spec);
    tunnel.metadata.namespace = Some(config.operator_namespace.clone());
    tunnel.annotations_mut().insert(annotation::FOR_SESSIONS.into(), "true".into());
    tunnel
}

pub fn stored(tunnels: &Tunnels, wanted: &Tunnel) -> Option<Arc<Tunnel>> {
    tunnels.store().get(&ObjectRef::from_obj(wanted)).filter(|stored| stored.serves_login())
}

/// The spec that `stored` should have. Its pods are left to the admin.
pub fn wanted_spec(stored: &Tunnel, wanted: &Tunnel) -> TunnelSpec {
    TunnelSpec { connector: stored.spec.connector.clone(), ..wanted.spec.clone() }
}

/// None until Access enforces the present `login.access`. Before that it could let in someone who has been removed.
pub fn application(stored: &Tunnel, wanted: &Tunnel) -> Option<Application> {
    let (hostname, access) = (wanted.spec.hostname.as_ref()?, stored.status_or_empty().access.as_ref()?);
    let is_current =
        stored.spec == wanted_spec(stored, wanted) && stored.is_observed() && stored.deleted_at().is_none();
    let audience = access.audiences.get(hostname).filter(|_| is_current && access.is_in_force(hostname))?;
    Some(Application { issuer: format!("https://{}.cloudflareaccess.com", access.team), audience: audience.clone() })
}
