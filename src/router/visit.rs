//! Where a request came in, and the host, scheme and port that it is for.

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
/// Cloudflare's other ports, for HTTP and for HTTPS.
const EDGE_PORTS: [&[u16]; 2] = [&[2052, 2082, 2086, 2095, 8080, 8880], &[2053, 2083, 2087, 2096, 8443]];

pub enum Entrance {
    /// From cloudflared, by a rule that asks for no login.
    Open,
    /// From cloudflared, which has verified the request's Access token.
    Guarded,
    Cluster {
        port: u16,
        caller: IpAddr,
        /// Set if the connection has TLS. Empty if the caller named no server.
        server_name: Option<String>,
    },
}

pub struct Visit<'a> {
    pub entrance: &'a Entrance,
    /// In lower case, with no port or final dot.
    pub host: String,
    pub port: u16,
    pub is_https: bool,
    pub address: Option<IpAddr>,
}

impl<'a> Visit<'a> {
    /// Leaves the request with one Host header, and a target that begins with its path.
    pub fn read(entrance: &'a Entrance, request: &mut Parts) -> Result<Self, Refusal> {
        let mut codings = request.headers.get_all(TRANSFER_ENCODING).iter();
        if codings.next().is_some_and(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            || codings.next().is_some()
        {
            return Err(Refusal::UnknownFraming);
        }
        if request.method == Method::CONNECT || !request.uri.path().starts_with('/') {
            return Err(Refusal::BadTarget);
        }
        let authority = authority(request).ok_or(Refusal::BadHost)?;
        let host = authority.host().strip_suffix('.').unwrap_or(authority.host()).to_ascii_lowercase();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.[:]".contains(&byte);
        let is_sound = host.len() <= MAX_HOST_BYTES && !host.split('.').any(str::is_empty);
        let port = authority.as_str().get(authority.host().len()..).filter(|port| !port.is_empty());
        if !is_sound || !authority.as_str().bytes().all(is_plain) || port.is_some() != authority.port().is_some() {
            return Err(Refusal::BadHost);
        }

        let (is_https, port, address) = match entrance {
            Entrance::Cluster { port, caller, server_name } => {
                vouch_for(*caller, server_name.is_some(), request);
                (server_name.is_some(), *port, Some(*caller))
            }
            Entrance::Open | Entrance::Guarded => {
                let is_https = request.headers.get(FORWARDED_PROTO).is_none_or(|scheme| scheme != "http");
                // Host is all that tells the port. One that Cloudflare does not listen on cannot be the visitor's.
                let port = authority.port_u16().filter(|port| EDGE_PORTS[usize::from(is_https)].contains(port));
                (is_https, port.unwrap_or(usual_port(is_https)), visitor::address(&request.headers))
            }
        };
        Ok(Self { entrance, host, port, is_https, address })
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    /// The host, with the port unless that is the usual one.
    pub fn authority(&self) -> String {
        if self.port == usual_port(self.is_https) { self.host.clone() } else { format!("{}:{}", self.host, self.port) }
    }

    pub fn is_from_cloudflare(&self) -> bool {
        !matches!(self.entrance, Entrance::Cluster { .. })
    }

    /// cloudflared checks a token against the rule that matched, which may be a wildcard's.
    pub fn has_logged_in(&self, headers: &HeaderMap, audience: &str) -> bool {
        let names_it =
            |aud: &Value| aud == audience || aud.as_array().is_some_and(|all| all.iter().any(|it| it == audience));
        self.claims(headers).is_some_and(|claims| names_it(&claims["aud"]))
    }

    /// The person's email address, or the service token's client id.
    pub fn logged_in_user(&self, headers: &HeaderMap) -> Option<String> {
        let claims = self.claims(headers)?;
        ["email", "common_name"]
            .iter()
            .find_map(|claim| Some(claims[claim].as_str().filter(|it| !it.is_empty())?.into()))
    }

    /// The claims of the request's Access token, if cloudflared has verified it.
    fn claims(&self, headers: &HeaderMap) -> Option<Value> {
        let token = headers.get(visitor::ACCESS_TOKEN).filter(|_| matches!(self.entrance, Entrance::Guarded))?;
        let payload = token.to_str().ok()?.split('.').nth(1)?;
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
    }
}

pub fn usual_port(is_https: bool) -> u16 {
    if is_https { 443 } else { 80 }
}

fn authority(request: &mut Parts) -> Option<Authority> {
    let mut hosts = request.headers.get_all(HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let (first, second) = (hosts.next(), hosts.next());
    match request.uri.authority().cloned() {
        _ if second.is_some() => None,
        None => first?,
        Some(named) if first.is_none_or(|host| host.as_ref() == Some(&named)) => {
            request.headers.insert(HOST, named.as_str().parse().ok()?);
            request.uri = Uri::from(request.uri.path_and_query()?.clone());
            Some(named)
        }
        Some(_) => None,
    }
}

/// Backends trust the headers in which Cloudflare describes a visitor, so a caller in the cluster may not send them.
fn vouch_for(caller: IpAddr, is_https: bool, request: &mut Parts) {
    let headers = &mut request.headers;
    let is_vouching = |name: &str| {
        name.starts_with("cf-")
            || name.starts_with("x-forwarded-")
            || matches!(name, "forwarded" | "true-client-ip" | "x-real-ip")
    };
    let forged: Vec<HeaderName> = headers.keys().filter(|name| is_vouching(name.as_str())).cloned().collect();
    for name in forged {
        headers.remove(name);
    }
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(if is_https { "https" } else { "http" }));
    headers.extend(caller.to_canonical().to_string().parse().ok().map(|address| (FORWARDED_FOR, address)));
    // HTTP/2 sends each cookie apart, and HTTP/1 allows one line.
    let cookies: Vec<&[u8]> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
        && request.version == Version::HTTP_2
        && cookies.len() > 1
    {
        headers.insert(COOKIE, joined);
    }
}
