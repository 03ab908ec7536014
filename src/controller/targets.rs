//! Follows each route to what it names in the cluster: a Service, and perhaps a certificate authority.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::{Secret, Service, ServicePort as Port, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::Api;

use super::{Operator, Settings};
use crate::resource::{CaSecret, Problem, Reason, Route, ServicePort, ServiceTarget, Tunnel};

/// All of a Tunnel's authorities share one Secret, which holds 1 MiB.
const MAX_AUTHORITY_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: i32,
    /// PEM certificates.
    pub authority: Option<String>,
}

/// Reads each object once. A route that leads nowhere spoils no other.
pub async fn resolve(operator: &Operator, tunnel: &Tunnel) -> kube::Result<Vec<(Route, Result<Target, Problem>)>> {
    let namespace = tunnel.namespace_name();
    let (mut services, mut secrets) =
        (Reader::<Service>::new(operator, namespace), Reader::<Secret>::new(operator, namespace));
    let mut resolved = Vec::new();
    for route in tunnel.spec.service_routes() {
        let service = services.get(&route.service.name).await?.and_then(|service| service.spec.as_ref());
        let authority = match route.origin.as_ref().and_then(|origin| origin.ca_secret.as_ref()) {
            Some(wanted) => authority(wanted, secrets.get(&wanted.name).await?).map(Some),
            None => Ok(None),
        };
        let target = port(&operator.settings, &route.service, service).and_then(|port| {
            Ok(Target { host: format!("{}.{namespace}.svc", route.service.name), port, authority: authority? })
        });
        resolved.push((route, target));
    }
    Ok(resolved)
}

struct Reader<K> {
    api: Api<K>,
    read: HashMap<String, Option<K>>,
}

impl<K: super::workload::Kind> Reader<K> {
    fn new(operator: &Operator, namespace: &str) -> Self {
        Self { api: Api::namespaced(operator.client.clone(), namespace), read: HashMap::new() }
    }

    async fn get(&mut self, name: &str) -> kube::Result<Option<&K>> {
        if !self.read.contains_key(name) {
            self.read.insert(name.into(), self.api.get_opt(name).await?);
        }
        Ok(self.read.get(name).and_then(Option::as_ref))
    }
}

/// The port for cloudflared to dial.
fn port(settings: &Settings, target: &ServiceTarget, service: Option<&ServiceSpec>) -> Result<i32, Problem> {
    let problem = |reason: Reason, what: &str| Problem::new(reason, format!("Service {} {what}", target.name));
    let service = service.ok_or_else(|| problem(Reason::ServiceNotFound, "does not exist in this namespace"))?;
    let external = service.type_.as_deref() == Some("ExternalName");
    if external && !settings.allow_external_name_services {
        let what = "is an ExternalName, which can lead anywhere; the admin can set allowExternalNameServices";
        return Err(problem(Reason::ServiceNotAllowed, what));
    }
    let selectorless = service.selector.as_ref().is_none_or(|selector| selector.is_empty());
    if !external && selectorless && !settings.allow_selectorless_services {
        let what = "has no selector, so it can lead anywhere; the admin can set allowSelectorlessServices";
        return Err(problem(Reason::ServiceNotAllowed, what));
    }

    let is_tcp = |port: &&Port| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP");
    let ports: Vec<&Port> = service.ports.iter().flatten().filter(is_tcp).collect();
    let chosen = match &target.port {
        Some(ServicePort::Number(number)) if external => return Ok((*number).into()),
        Some(ServicePort::Number(number)) => ports.iter().find(|port| port.port == i32::from(*number)),
        Some(ServicePort::Name(name)) => ports.iter().find(|port| port.name.as_ref() == Some(name)),
        None => ports.first().filter(|_| ports.len() == 1),
    };
    let chosen = chosen.ok_or_else(|| problem(Reason::ServicePortNotFound, &no_such_port(target, &ports)))?;
    // A headless Service's name leads straight to its pods, so nothing translates the port.
    match chosen.target_port.as_ref().filter(|_| service.cluster_ip.as_deref() == Some("None")) {
        None => Ok(chosen.port),
        Some(IntOrString::Int(number)) => Ok(*number),
        Some(IntOrString::String(_)) => {
            Err(problem(Reason::ServicePortNotFound, "is headless, so its targetPort must be a number"))
        }
    }
}

fn no_such_port(target: &ServiceTarget, ports: &[&Port]) -> String {
    let describe =
        |port: &&Port| port.name.as_ref().map_or(port.port.to_string(), |name| format!("{} ({name})", port.port));
    let offered = ports.iter().map(describe).collect::<Vec<String>>().join(", ");
    match &target.port {
        _ if ports.is_empty() => "has no TCP port".into(),
        Some(port) => format!("has no TCP port {port}; it has {offered}"),
        None => format!("has several ports: set service.port to one of {offered}"),
    }
}

/// Only certificates are taken. They are copied where the Tunnel's owner can read them, so
/// anything else would be a way to read any Secret of the namespace.
fn authority(wanted: &CaSecret, secret: Option<&Secret>) -> Result<String, Problem> {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let key = wanted.key.as_deref().unwrap_or("ca.crt");
    let bytes = secret.and_then(|secret| secret.data.as_ref()?.get(key)).map_or(&[][..], |value| &value.0);
    let text = String::from_utf8_lossy(bytes).replace('\0', "");
    let bodies = text.split(BEGIN).skip(1).filter_map(|block| block.split_once(END)).map(|(body, _)| body);
    let lines = |body: &str| body.split_whitespace().collect::<Vec<&str>>().join("\n");
    let pem: String =
        bodies.filter(|body| !body.contains('-')).map(|body| format!("{BEGIN}\n{}\n{END}\n", lines(body))).collect();
    if pem.is_empty() || pem.len() > MAX_AUTHORITY_BYTES {
        let message = format!("expected PEM certificates, at most 256 KiB, under key {key} of Secret {}", wanted.name);
        return Err(Problem::new(Reason::CaNotFound, message));
    }
    Ok(pem)
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn dial(flags: &[&str], wanted: Value, service: Value) -> Result<i32, Reason> {
        let target = from_value(json!({"name": "web", "port": wanted})).unwrap();
        port(&Settings::fixture(flags), &target, Some(&from_value(service).unwrap())).map_err(|problem| problem.reason)
    }

    #[test]
    fn a_port_is_found_by_number_by_name_or_by_being_alone() {
        let ports =
            json!([{"name": "http", "port": 80}, {"name": "admin", "port": 90}, {"port": 53, "protocol": "UDP"}]);
        let several = json!({"selector": {"app": "web"}, "ports": ports});
        assert_eq!(dial(&[], json!(90), several.clone()), Ok(90));
        assert_eq!(dial(&[], json!("http"), several.clone()), Ok(80));
        assert_eq!(dial(&[], json!(53), several.clone()), Err(Reason::ServicePortNotFound));
        assert_eq!(dial(&[], json!(null), several), Err(Reason::ServicePortNotFound));
        assert_eq!(dial(&[], json!(null), json!({"selector": {"app": "web"}, "ports": [{"port": 80}]})), Ok(80));
    }

    #[test]
    fn a_headless_service_is_dialled_on_its_target_port() {
        let headless =
            json!({"clusterIP": "None", "selector": {"app": "web"}, "ports": [{"port": 80, "targetPort": 8080}]});
        assert_eq!(dial(&[], json!(80), headless), Ok(8080));
    }

    #[test]
    fn a_service_that_can_lead_anywhere_needs_the_admins_word() {
        let (external, bare) = (json!({"type": "ExternalName"}), json!({"ports": [{"port": 80}]}));
        assert_eq!(dial(&[], json!(80), external.clone()), Err(Reason::ServiceNotAllowed));
        assert_eq!(dial(&[], json!(80), bare.clone()), Err(Reason::ServiceNotAllowed));
        assert_eq!(dial(&["--allow-external-name-services=true"], json!(80), external), Ok(80));
        assert_eq!(dial(&["--allow-selectorless-services=true"], json!(80), bare), Ok(80));
    }

    #[test]
    fn only_certificates_leave_a_secret() {
        let read = |text: &str| {
            let secret =
                Secret { data: Some([("ca.crt".into(), ByteString(text.into()))].into()), ..Secret::default() };
            authority(&CaSecret { name: "ca".into(), key: None }, Some(&secret)).map_err(|problem| problem.reason)
        };
        let certificate = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
        let key = "-----BEGIN PRIVATE KEY-----\nBBBB\n-----END PRIVATE KEY-----\n";
        assert_eq!(read(&format!("\u{feff}{key}{certificate}").replace('\n', "\r\n")), Ok(certificate.into()));
        assert_eq!(read(key), Err(Reason::CaNotFound));
    }
}
