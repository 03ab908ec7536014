//! The Service that a rule leads to, and how to speak to it.

use super::{Fault, Key};
use crate::resource::{CaSecret, ServicePort};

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
}

impl Backend {
    /// The Service's name in the cluster's DNS.
    pub fn host(&self) -> String {
        format!("{}.{}.svc", self.service.name, self.service.namespace)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Transport {
    /// As the port's `appProtocol` and its BackendTLSPolicy say.
    #[default]
    ByPolicy,
    /// As the port's `appProtocol`, or else its name, or else its number suggests.
    ByPort(Box<TlsOptions>),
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
}
