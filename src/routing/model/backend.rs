//! The Service that a rule leads to, and how to speak to it.

use super::{Fault, Key};
use crate::resource::{CaSecret, Hostname, ServicePort};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backend {
    pub service: Key,
    /// None for the Service's only port.
    pub port: Option<ServicePort>,
    pub transport: Transport,
    /// Whether the router dials the Service's address, and not its pods.
    pub uses_service_address: bool,
    /// Includes the TLS handshake.
    pub connect_timeout_ms: Option<u32>,
    pub idle_seconds: Option<u32>,
    pub idle_connections: Option<u32>,
    /// Set if the reference is unusable whatever Services exist.
    pub fault: Option<Box<Fault>>,
    pub on_failure: OnFailure,
    pub purpose: Purpose,
}

impl Backend {
    /// The Service's name in the cluster's DNS, or else the name on the internet.
    pub fn host(&self) -> String {
        match &self.transport {
            Transport::External(name) => name.to_string(),
            _ => format!("{}.{}.svc", self.service.name, self.service.namespace),
        }
    }

    pub fn is_external(&self) -> bool {
        matches!(self.transport, Transport::External(_))
    }

    /// Adds the backend to a route's list unless it is there, and returns its index.
    pub fn add_to(self, backends: &mut Vec<Self>) -> usize {
        backends.iter().position(|known| *known == self).unwrap_or_else(|| {
            backends.push(self);
            backends.len() - 1
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Requests,
    /// The backend is spoken to in HTTP/2, whatever its port says.
    Grpc,
    /// A Service may offer itself to other namespaces for this.
    Authentication,
    /// With no port named, the Service's first is used.
    ErrorPages,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Transport {
    /// As the port's `appProtocol` and its BackendTLSPolicy say.
    #[default]
    ByPolicy,
    /// As the port's `appProtocol`, or else its name, or else its number suggests.
    ByPort(Box<TlsOptions>),
    /// No Service, but a host on the internet, whose certificate is checked.
    External(Hostname),
    Fixed {
        tls: Option<Box<TlsOptions>>,
        is_http2: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsOptions {
    /// None for the Service's own name.
    pub server_name: Option<String>,
    pub verifies: bool,
    pub trust: Trust,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Trust {
    #[default]
    System,
    Authority(CaSecret),
    /// The name of a Secret with `ca.crt`, and perhaps with a client certificate for the router.
    Bundle(String),
}

/// What becomes of the requests for a backend that cannot be used.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum OnFailure {
    /// The backend's share of the rule's requests gets 500.
    #[default]
    Fail,
    /// The whole rule answers 503.
    Withhold,
    /// As `Withhold`, but a Service or an authority that has only gone missing is used as it was in the last table.
    KeepLast,
    /// The rule's other backend takes the requests.
    Skip,
    /// The rule is served without the filter that needs the backend.
    GoWithout,
}
