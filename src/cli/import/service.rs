//! Translates a cloudflared rule's `service` into a Kubernetes Service or a fixed status.

use url::{Host, Url};

use crate::resource::{Scheme, ServicePort, ServiceTarget, is_label};

/// A name of two labels that ends in one of these is a machine's name, and not SERVICE.NAMESPACE.
const NOT_NAMESPACES: [&str; 10] =
    ["local", "localhost", "localdomain", "lan", "home", "internal", "com", "net", "org", "io"];

pub enum Destination {
    Status(u16),
    Service {
        target: ServiceTarget,
        /// None for the namespace that cloudflared runs in.
        namespace: Option<String>,
        /// The host in the rule's URL. cloudflared checked the Service's certificate against this name.
        host: String,
    },
}

/// An error says why no route can lead to `service`.
pub fn translate(service: &str) -> Result<Destination, String> {
    if let Some(status) = service.strip_prefix("http_status:") {
        let status = status.trim().parse().ok().filter(|status| (200..600).contains(status));
        return status.map(Destination::Status).ok_or_else(|| format!("{service} is no status from 200 to 599"));
    }
    let url = Url::parse(service).ok().filter(|url| url.has_host() && matches!(url.path(), "" | "/"));
    let url =
        url.ok_or_else(|| format!("{service} is not the address of a Service, such as http://web.shop.svc:80"))?;
    let (scheme, default_port) = match url.scheme() {
        "http" | "ws" => (None, Some(80)),
        "https" | "wss" => (Some(Scheme::Https), Some(443)),
        "ssh" => (Some(Scheme::Ssh), Some(22)),
        "rdp" => (Some(Scheme::Tcp), Some(3389)),
        "smb" => (Some(Scheme::Tcp), Some(445)),
        "tcp" => (Some(Scheme::Tcp), None),
        other => return Err(format!("a route cannot speak {other}")),
    };
    let port =
        url.port().or(default_port).filter(|&port| port > 0).ok_or_else(|| format!("{service} names no port"))?;
    let host = match url.host() {
        Some(Host::Domain(host)) => host.trim_end_matches('.').to_lowercase(),
        _ => String::new(),
    };
    let (name, namespace) = service_and_namespace(&host).ok_or_else(|| {
        format!("{service} is no Service of the cluster; make one for it, and write it as NAME.NAMESPACE.svc")
    })?;
    let target = ServiceTarget { name: name.into(), port: Some(ServicePort::Number(port)), scheme };
    Ok(Destination::Service { target, namespace: namespace.map(Into::into), host })
}

/// Splits a cluster DNS name. None if `host` is not a Service's name.
fn service_and_namespace(host: &str) -> Option<(&str, Option<&str>)> {
    let (name, namespace) = match host.split('.').collect::<Vec<&str>>()[..] {
        [name] if name != "localhost" => (name, None),
        [name, namespace] if !NOT_NAMESPACES.contains(&namespace) => (name, Some(namespace)),
        [name, namespace, "svc", ..] => (name, Some(namespace)),
        _ => return None,
    };
    (is_label(name) && namespace.is_none_or(is_label)).then_some((name, namespace))
}
