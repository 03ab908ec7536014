//! What is kept of a Service.

use k8s_openapi::api::core::v1;

use crate::{controller::ServiceFacts, resource::ServicePort};

#[derive(PartialEq)]
pub struct Service {
    pub facts: ServiceFacts,
    pub ports: Vec<Port>,
}

#[derive(PartialEq)]
pub struct Port {
    pub number: i32,
    pub name: Option<String>,
    /// In lower case.
    pub app_protocol: Option<String>,
}

impl Service {
    pub fn port(&self, wanted: Option<&ServicePort>) -> Option<&Port> {
        self.ports.iter().find(|port| match wanted {
            Some(ServicePort::Number(number)) => port.number == i32::from(*number),
            Some(ServicePort::Name(name)) => port.name.as_ref() == Some(name),
            None => false,
        })
    }
}

impl Port {
    pub fn says_tls(&self) -> bool {
        matches!(self.app_protocol.as_deref(), Some("https" | "kubernetes.io/wss"))
    }

    pub fn says_http2(&self) -> bool {
        matches!(self.app_protocol.as_deref(), Some("kubernetes.io/h2c" | "grpc"))
    }
}

impl From<v1::Service> for Service {
    fn from(service: v1::Service) -> Self {
        let spec = service.spec.unwrap_or_default();
        let tcp = spec.ports.iter().flatten().filter(|port| port.protocol.as_deref().is_none_or(|it| it == "TCP"));
        let ports = tcp.map(|port| Port {
            number: port.port,
            name: port.name.clone(),
            app_protocol: port.app_protocol.as_deref().map(str::to_lowercase),
        });
        Self { ports: ports.collect(), facts: ServiceFacts::new(spec) }
    }
}
