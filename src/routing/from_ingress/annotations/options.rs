//! How an Ingress is to be served, whichever controller's annotations say so.

use super::session_cookie::SessionCookie;
use crate::{
    routing::model::{Login, PasswordSource},
    table::{Balancing, Canary, Cors, Filter, Guard, Limits, PathMatch, Retry, Template, Value},
};

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    /// Whether the Ingress was written for ingress-nginx. Its paths then match as they do there.
    pub is_nginx: bool,
    pub uses_regex: bool,
    /// None leaves it to the Service's port.
    pub protocol: Option<Protocol>,
    pub verifies: bool,
    pub server_name: Option<String>,
    /// The name of a Secret with `ca.crt`, and perhaps with a client certificate.
    pub tls_secret: Option<String>,
    /// May name the Service, its port and its namespace with nginx's variables.
    pub host_header: Option<String>,
    pub forwarded_prefix: Option<Value>,
    /// The target of the rewrite, as written and as parsed.
    pub rewrite: Option<(String, Template)>,
    pub redirect: Option<Filter>,
    pub app_root: Option<Filter>,
    pub redirects_www: bool,
    pub https: Https,
    pub cors: Option<Cors>,
    /// How the canary is chosen, the canary's weight, and the main backend's weight.
    pub canary: Option<(Canary, u32, u32)>,
    pub limits: Limits,
    pub connect_timeout_ms: Option<u32>,
    pub buffers: bool,
    pub uses_service_address: bool,
    /// Outranks `balancing`.
    pub session_cookie: Option<SessionCookie>,
    pub balancing: Option<Balancing>,
    pub retry: Option<Retry>,
    /// The address lists. The translator adds the passwords from `passwords`.
    pub guard: Guard,
    pub passwords: Option<PasswordSource>,
    pub login: Option<Login>,
    /// The paths that are to need no login.
    pub exempt: Vec<String>,
    pub has_manual_dns: bool,
    /// The errors that close the Ingress.
    pub faults: Vec<String>,
    /// The errors in values that the Ingress can be served without.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http { is_tls: bool, is_http2: bool },
    Tcp,
    Ssh,
}

/// When a visitor in plain HTTP is redirected.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Https {
    Never,
    #[default]
    AtTlsHosts,
    Always,
}

impl Options {
    pub fn has_guard(&self) -> bool {
        self.passwords.is_some() || !self.guard.allowed.is_empty() || !self.guard.denied.is_empty()
    }

    pub fn balancing_at(&self, path: &PathMatch) -> Option<Balancing> {
        let session = self.session_cookie.as_ref().and_then(|cookie| cookie.session_at(path));
        session.map(Balancing::Session).or_else(|| self.balancing.clone())
    }

    /// Whether the Ingress is for tcp or ssh, which cloudflared serves without the router.
    pub fn is_stream(&self) -> bool {
        matches!(self.protocol, Some(Protocol::Tcp | Protocol::Ssh))
    }
}
