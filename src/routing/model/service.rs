//! The parts of a Service that the translator needs, and which of its ports a backend means.

use std::sync::Arc;

use k8s_openapi::{api::core::v1, apimachinery::pkg::util::intstr::IntOrString};

use super::{Backend, Purpose};
use crate::{
    annotations::items,
    controller::Settings,
    resource::{Problem, Reason, ServicePort, annotation},
    table::Destination,
};

#[derive(Debug, PartialEq)]
pub struct Service {
    is_external: bool,
    has_selector: bool,
    /// Whether the Service's address does something that the router's balancing would not, as in a mesh.
    needs_its_address: bool,
    /// The namespaces that may ask this Service to authenticate their visitors. `*` stands for all.
    authenticates_for: Vec<String>,
    pub tcp_ports: Vec<Port>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Port {
    pub name: Option<String>,
    number: u16,
    /// The port to connect to at the Service's name. 0 if only the endpoints know it.
    pub dialled: u16,
    /// The port's name in the EndpointSlices, if requests are to go straight to the pods.
    pub endpoint_name: Option<Arc<str>>,
    /// In lower case.
    app_protocol: Option<String>,
}

impl From<v1::Service> for Service {
    fn from(service: v1::Service) -> Self {
        let spec = service.spec.unwrap_or_default();
        let annotations = service.metadata.annotations.unwrap_or_default();
        let asked = annotations.get(annotation::SERVICE_UPSTREAM);
        let authenticates_for = annotations.get(annotation::AUTH_FOR).into_iter().flat_map(|list| items(list));
        let needs_its_address = asked.is_some_and(|text| text.trim().eq_ignore_ascii_case("true"))
            || spec.session_affinity.as_deref() == Some("ClientIP")
            || spec.internal_traffic_policy.as_deref() == Some("Local");
        let is_headless = spec.cluster_ip.as_deref() == Some("None");
        let ports = spec.ports.into_iter().flatten();
        let tcp = ports.filter(|port| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP"));
        let tcp_ports = tcp.map(|port| {
            // A headless Service's name leads straight to its pods, so nothing translates the port.
            let dialled = match port.target_port.filter(|_| is_headless) {
                None => port.port,
                Some(IntOrString::Int(number)) => number,
                Some(IntOrString::String(_)) => 0,
            };
            Port {
                name: port.name,
                number: port.port.try_into().unwrap_or_default(),
                dialled: dialled.try_into().unwrap_or_default(),
                endpoint_name: None,
                app_protocol: port.app_protocol.map(|protocol| protocol.to_lowercase()),
            }
        });
        Self {
            is_external: spec.type_.as_deref() == Some("ExternalName"),
            has_selector: spec.selector.is_some_and(|selector| !selector.is_empty()),
            needs_its_address,
            authenticates_for: authenticates_for.map(Into::into).collect(),
            tcp_ports: tcp_ports.collect(),
        }
    }
}

impl Service {
    pub fn authenticates_for(&self, namespace: &str) -> bool {
        self.authenticates_for.iter().any(|offered| offered == "*" || offered == namespace)
    }

    pub fn port(&self, backend: &Backend, settings: &Settings) -> Result<Port, Problem> {
        let (name, wanted) = (&backend.service.name, backend.port.as_ref());
        let problem = |reason: Reason, what: &str| Problem::new(reason, format!("Service {name} {what}"));
        if self.is_external && !settings.allow_external_name_services {
            let what = "is an ExternalName, which can lead anywhere; the admin can set allowExternalNameServices";
            return Err(problem(Reason::ServiceNotAllowed, what));
        }
        if !self.is_external && !self.has_selector && !settings.allow_selectorless_services {
            let what = "has no selector, so it can lead anywhere; the admin can set allowSelectorlessServices";
            return Err(problem(Reason::ServiceNotAllowed, what));
        }

        let ports = &self.tcp_ports;
        let listed = match wanted {
            Some(ServicePort::Number(number)) => ports.iter().find(|port| port.number == *number),
            Some(ServicePort::Name(name)) => ports.iter().find(|port| port.name.as_ref() == Some(name)),
            None => ports.first().filter(|_| ports.len() == 1 || backend.purpose == Purpose::ErrorPages),
        };
        let uses_address =
            self.is_external || self.needs_its_address || backend.uses_service_address || settings.service_upstream;
        match (listed, wanted) {
            (Some(port), _) if !uses_address => {
                Ok(Port { endpoint_name: Some(port.name.as_deref().unwrap_or_default().into()), ..port.clone() })
            }
            (Some(Port { dialled: 0, .. }), _) => {
                Err(problem(Reason::ServicePortNotFound, "is headless, so its targetPort must be a number"))
            }
            (Some(port), _) => Ok(port.clone()),
            (None, Some(&ServicePort::Number(number))) if self.is_external => Ok(Port::unlisted(number)),
            (None, _) => Err(problem(Reason::ServicePortNotFound, &no_such_port(wanted, ports))),
        }
    }
}

impl Port {
    pub fn unlisted(dialled: u16) -> Self {
        Self { dialled, ..Self::default() }
    }

    /// The port of a destination in the last table.
    pub fn of(destination: &Destination) -> Self {
        Self { endpoint_name: destination.port_name.clone(), ..Self::unlisted(destination.port) }
    }

    pub fn says_tls(&self) -> bool {
        matches!(self.app_protocol.as_deref(), Some("https" | "kubernetes.io/wss"))
    }

    /// Goes by the port's `appProtocol`, or else its name, or else its number.
    pub fn suggests_tls(&self) -> bool {
        let is_named = |word: &str| self.name.as_ref().is_some_and(|name| name.split('-').any(|it| it == word));
        match self.app_protocol {
            Some(_) => self.says_tls(),
            None => is_named("https") || (self.number == 443 && !is_named("http")),
        }
    }

    pub fn says_http2(&self) -> bool {
        matches!(self.app_protocol.as_deref(), Some("kubernetes.io/h2c" | "grpc"))
    }
}

fn no_such_port(wanted: Option<&ServicePort>, ports: &[Port]) -> String {
    let describe =
        |port: &Port| port.name.as_ref().map_or(port.number.to_string(), |name| format!("{} ({name})", port.number));
    let offered = ports.iter().map(describe).collect::<Vec<String>>().join(", ");
    match wanted {
        _ if ports.is_empty() => "has no TCP port".into(),
        Some(port) => format!("has no TCP port {port}; it has {offered}"),
        None => format!("has several ports: set service.port to one of {offered}"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn dial(flags: &[&str], wanted: Value, spec: Value) -> Result<u16, Reason> {
        let backend = Backend { port: from_value(wanted).unwrap(), ..Backend::default() };
        let service = Service::from(from_value::<v1::Service>(json!({"spec": spec})).unwrap());
        let port = service.port(&backend, &Settings::fixture(flags));
        port.map(|port| port.dialled).map_err(|problem| problem.reason)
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
    fn pods_are_dialled_unless_the_services_own_address_is_needed() {
        let endpoint_name = |flags: &[&str], annotations: Value, more: Value| {
            let mut spec =
                json!({"selector": {"app": "web"}, "ports": [{"name": "web", "port": 80, "targetPort": "p"}]});
            json_patch::merge(&mut spec, &more);
            let service: v1::Service =
                from_value(json!({"metadata": {"annotations": annotations}, "spec": spec})).unwrap();
            let port = Service::from(service).port(&Backend::default(), &Settings::fixture(flags));
            port.map(|port| port.endpoint_name).map_err(|problem| problem.reason)
        };
        let (none, headless) = (json!({}), json!({"clusterIP": "None"}));
        assert_eq!(endpoint_name(&[], none.clone(), headless.clone()), Ok(Some("web".into())));
        assert_eq!(endpoint_name(&[], json!({annotation::SERVICE_UPSTREAM: "true"}), none.clone()), Ok(None));
        assert_eq!(endpoint_name(&[], none.clone(), json!({"sessionAffinity": "ClientIP"})), Ok(None));
        assert_eq!(endpoint_name(&["--service-upstream=true"], none.clone(), none.clone()), Ok(None));
        assert_eq!(endpoint_name(&["--service-upstream=true"], none, headless), Err(Reason::ServicePortNotFound));
    }

    #[test]
    fn a_service_that_can_lead_anywhere_needs_the_admins_word() {
        let (external, bare) = (json!({"type": "ExternalName"}), json!({"ports": [{"port": 80}]}));
        assert_eq!(dial(&[], json!(80), external.clone()), Err(Reason::ServiceNotAllowed));
        assert_eq!(dial(&[], json!(80), bare.clone()), Err(Reason::ServiceNotAllowed));
        assert_eq!(dial(&["--allow-external-name-services=true"], json!(80), external), Ok(80));
        assert_eq!(dial(&["--allow-selectorless-services=true"], json!(80), bare), Ok(80));
    }
}
