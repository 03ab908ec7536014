//! Validates a request's head, and works out its host, scheme, port and client address.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Uri, Version,
    header::{COOKIE, HOST, TRANSFER_ENCODING},
    request::Parts,
    uri::Authority,
};
use serde_json::Value;

use super::refusal::Refusal;
use crate::net::visitor;

const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const MAX_HOST_BYTES: usize = 253;
/// The ports that Cloudflare listens on, besides 80 and 443.
const EDGE_HTTP_PORTS: &[u16] = &[2052, 2082, 2086, 2095, 8080, 8880];
const EDGE_HTTPS_PORTS: &[u16] = &[2053, 2083, 2087, 2096, 8443];

/// The kind of port that a connection came in on.
pub enum Entrance {
    /// From cloudflared, by a rule that asks for no login.
    Open,
    /// From cloudflared, which has verified the request's Access token.
    Guarded,
    /// From a caller inside the cluster, on a listener's port.
    Cluster {
        port: u16,
        caller: IpAddr,
        /// Set if the connection has TLS. Empty if the caller named no server.
        server_name: Option<String>,
    },
}

/// Where one request came from, and what it is addressed to.
pub struct Visit<'a> {
    pub entrance: &'a Entrance,
    /// In lower case, with no port or final dot.
    pub host: String,
    pub port: u16,
    pub is_https: bool,
    /// The client's address, if it is known.
    pub address: Option<IpAddr>,
}

impl<'a> Visit<'a> {
    /// Leaves the request with one Host header, and a target that begins with its path.
    pub fn read(entrance: &'a Entrance, request: &mut Parts) -> Result<Self, Refusal> {
        if has_unknown_transfer_coding(&request.headers) {
            return Err(Refusal::UnknownFraming);
        }
        if request.method == Method::CONNECT || !request.uri.path().starts_with('/') {
            return Err(Refusal::BadTarget);
        }
        let authority = normalize_authority(request).ok_or(Refusal::BadHost)?;
        let host = valid_host(&authority).ok_or(Refusal::BadHost)?;

        match entrance {
            Entrance::Cluster { port, caller, server_name } => {
                let is_https = server_name.is_some();
                replace_proxy_headers(*caller, is_https, &mut request.headers);
                join_http2_cookies(request);
                Ok(Self { entrance, host, port: *port, is_https, address: Some(*caller) })
            }
            Entrance::Open | Entrance::Guarded => {
                let is_https = request.headers.get(FORWARDED_PROTO).is_none_or(|scheme| scheme != "http");
                // Only Host tells the port. A port that Cloudflare does not listen on cannot be the visitor's.
                let edge_ports = if is_https { EDGE_HTTPS_PORTS } else { EDGE_HTTP_PORTS };
                let port =
                    authority.port_u16().filter(|port| edge_ports.contains(port)).unwrap_or(usual_port(is_https));
                Ok(Self { entrance, host, port, is_https, address: visitor::address(&request.headers) })
            }
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    /// The host, with the port unless that is the scheme's default.
    pub fn authority(&self) -> String {
        if self.port == usual_port(self.is_https) { self.host.clone() } else { format!("{}:{}", self.host, self.port) }
    }

    pub fn is_from_cloudflare(&self) -> bool {
        !matches!(self.entrance, Entrance::Cluster { .. })
    }

    /// Whether the request has a verified Access token for this audience. cloudflared's check is not enough, since it
    /// uses the audience of the rule that matched, which may be a wildcard's.
    pub fn has_logged_in(&self, headers: &HeaderMap, audience: &str) -> bool {
        let Some(claims) = self.claims(headers) else { return false };
        match &claims["aud"] {
            Value::Array(audiences) => audiences.iter().any(|listed| listed == audience),
            single => single == audience,
        }
    }

    /// The person's email address, or the service token's client id.
    pub fn logged_in_user(&self, headers: &HeaderMap) -> Option<String> {
        let claims = self.claims(headers)?;
        let mut names = ["email", "common_name"].into_iter().filter_map(|claim| claims[claim].as_str());
        names.find(|name| !name.is_empty()).map(String::from)
    }

    /// The claims of the request's Access token, if cloudflared has verified it.
    fn claims(&self, headers: &HeaderMap) -> Option<Value> {
        if !matches!(self.entrance, Entrance::Guarded) {
            return None;
        }
        let token = headers.get(visitor::ACCESS_TOKEN)?;
        let payload = token.to_str().ok()?.split('.').nth(1)?;
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
    }
}

/// The scheme's default port.
pub fn usual_port(is_https: bool) -> u16 {
    if is_https { 443 } else { 80 }
}

/// Whether Transfer-Encoding says anything but a single `chunked`.
fn has_unknown_transfer_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    let Some(first) = codings.next() else { return false };
    !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some()
}

/// Returns the request's authority, and moves it from an absolute target to the Host header. None if the request names
/// no authority, a malformed one, or more than one.
fn normalize_authority(request: &mut Parts) -> Option<Authority> {
    let mut hosts = request.headers.get_all(HOST).iter();
    let in_header = match hosts.next() {
        Some(host) => Some(Authority::try_from(host.as_bytes()).ok()?),
        None => None,
    };
    if hosts.next().is_some() {
        return None;
    }
    let Some(in_target) = request.uri.authority().cloned() else { return in_header };
    if in_header.is_some_and(|in_header| in_header != in_target) {
        return None;
    }
    request.headers.insert(HOST, in_target.as_str().parse().ok()?);
    request.uri = Uri::from(request.uri.path_and_query()?.clone());
    Some(in_target)
}

/// The host in lower case and with no final dot. None if the authority is anything but a plain host and port.
fn valid_host(authority: &Authority) -> Option<String> {
    let host = authority.host().strip_suffix('.').unwrap_or(authority.host()).to_ascii_lowercase();
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.[:]".contains(&byte);
    let has_valid_labels = host.len() <= MAX_HOST_BYTES && !host.split('.').any(str::is_empty);
    let has_text_after_host = authority.as_str().get(authority.host().len()..).is_some_and(|rest| !rest.is_empty());
    let has_valid_port = has_text_after_host == authority.port().is_some();
    (has_valid_labels && authority.as_str().bytes().all(is_plain) && has_valid_port).then_some(host)
}

/// Backends trust the headers in which Cloudflare describes a visitor, so a caller in the cluster may not send them.
/// The router sets the scheme and the address itself.
fn replace_proxy_headers(caller: IpAddr, is_https: bool, headers: &mut HeaderMap) {
    let is_proxy_header = |name: &str| {
        name.starts_with("cf-")
            || name.starts_with("x-forwarded-")
            || matches!(name, "forwarded" | "true-client-ip" | "x-real-ip")
    };
    let forged: Vec<HeaderName> = headers.keys().filter(|name| is_proxy_header(name.as_str())).cloned().collect();
    for name in forged {
        headers.remove(name);
    }
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(if is_https { "https" } else { "http" }));
    if let Ok(address) = caller.to_canonical().to_string().parse() {
        headers.insert(FORWARDED_FOR, address);
    }
}

/// HTTP/2 may send each cookie in a header of its own, but HTTP/1 allows only one Cookie header.
fn join_http2_cookies(request: &mut Parts) {
    if request.version != Version::HTTP_2 {
        return;
    }
    let cookies: Vec<&[u8]> = request.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        request.headers.insert(COOKIE, joined);
    }
}
