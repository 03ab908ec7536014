//! How an Ingress is to be served, whichever controller's annotations say so.

use super::{session_cookie::SessionCookie, snippet::Snippets};
use crate::{
    resource::Hostname,
    routing::{
        from_annotations::{Errors, RouteOptions},
        model::{Backend, Fault, Login},
    },
    table::{Balancing, Canary, Cors, Filter, Limits, MirroredRequest, PathMatch, Retry, Template, Value},
};

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    /// Whether the Ingress was written for ingress-nginx. Its paths then match as they do there.
    pub is_nginx: bool,
    pub uses_regex: bool,
    /// None leaves it to the Service's port.
    pub protocol: Option<Protocol>,
    pub is_grpc: bool,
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
    pub canary: Option<CanarySplit>,
    pub limits: Limits,
    pub connect_timeout_ms: Option<u32>,
    pub buffering: Buffering,
    pub is_unlogged: bool,
    pub uses_service_address: bool,
    /// Outranks `balancing`.
    pub session_cookie: Option<SessionCookie>,
    pub balancing: Option<Balancing>,
    pub retry: Option<Retry>,
    pub common: RouteOptions,
    /// Other names for each of the Ingress's hosts.
    pub aliases: Vec<Hostname>,
    pub mirror: Option<(Backend, MirroredRequest)>,
    /// The name of a ConfigMap with headers for the responses.
    pub custom_headers: Option<String>,
    pub snippets: Snippets,
    pub login: Option<Login>,
    /// The paths that are to need no login.
    pub exempt: Vec<String>,
    pub has_manual_dns: bool,
    pub errors: Errors,
    /// The differences from ingress-nginx that are worth knowing.
    pub notes: Vec<Fault>,
}

/// How requests are divided between a canary Ingress and the main one.
#[derive(Debug, PartialEq)]
pub struct CanarySplit {
    /// The header or cookie by which a request can choose, whatever the weights.
    pub selector: Canary,
    pub canary_weight: u32,
    pub main_weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http { is_tls: bool, is_http2: bool },
    Tcp,
    Ssh,
}

impl Protocol {
    pub fn read(text: &str) -> Result<Self, String> {
        let http = |is_tls: bool, is_http2: bool| Ok(Self::Http { is_tls, is_http2 });
        match text.to_lowercase().as_str() {
            "http" | "ws" | "auto_http" => http(false, false),
            "https" | "wss" => http(true, false),
            "grpc" => http(false, true),
            "grpcs" => http(true, true),
            "tcp" | "rdp" | "smb" => Ok(Self::Tcp),
            "ssh" => Ok(Self::Ssh),
            _ => Err(format!("{text:?} is not served; HTTP, HTTPS, GRPC, GRPCS, tcp, ssh, rdp and smb are")),
        }
    }
}

/// When a chunked body is read to its end, so that the backend gets its length.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Buffering {
    Never,
    #[default]
    WhileItKeepsComing,
    WhileItFits,
    /// A body that does not fit is refused.
    Always,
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
    /// Whether some visitors are kept out by a check of the router's, or by a snippet.
    pub fn has_checks(&self) -> bool {
        self.common.is_restricted() || self.snippets.location.answer.as_ref().is_some_and(Filter::refuses_all)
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
