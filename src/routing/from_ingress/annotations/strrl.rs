//! Reads the annotations of STRRL's Cloudflare Tunnel Ingress Controller, whose IngressClass has the same name as ours.

use super::options::{Buffering, Options, Protocol};
use crate::routing::from_annotations::{
    Reader,
    values::{self, flag},
};

/// cloudflared's defaults, used if only one of the two timeouts is set.
const CONNECT_MS: u32 = 30_000;
const HANDSHAKE_MS: u32 = 10_000;

/// These annotations outrank ingress-nginx's, which had no effect under that controller.
pub fn read(reader: &mut Reader, options: &mut Options) {
    options.protocol = reader.needed("backend-protocol", Protocol::read).or(options.protocol);
    if reader.optional("http2-origin", flag) == Some(true) {
        match &mut options.protocol {
            Some(Protocol::Http { is_tls: true, is_http2 }) => *is_http2 = true,
            _ => reader.warn("http2-origin", "it needs backend-protocol https"),
        }
    }
    let verifies = reader.needed("proxy-ssl-verify", flag);
    let skips_verification = reader.needed("no-tls-verify", flag);
    // If the two annotations disagree, the certificate is verified.
    if verifies.is_some() || skips_verification.is_some() {
        options.verifies = verifies == Some(true) || skips_verification == Some(false);
    }
    if let Some(name) = reader.needed("origin-server-name", values::server_name) {
        options.server_name = Some(name);
    }
    if let Some(host) = reader.text("http-host-header") {
        options.host_header = Some(host.into());
    }
    // The router has one timeout for connecting and the TLS handshake together.
    let connect = reader.optional("connect-timeout", values::milliseconds);
    let handshake = reader.optional("tls-timeout", values::milliseconds);
    if connect.is_some() || handshake.is_some() {
        let is_tls = matches!(options.protocol, Some(Protocol::Http { is_tls: true, .. }));
        let handshake = if is_tls { handshake.unwrap_or(HANDSHAKE_MS) } else { 0 };
        options.connect_timeout_ms = Some(connect.unwrap_or(CONNECT_MS).saturating_add(handshake));
    }
    if reader.optional("disable-chunked-encoding", flag) == Some(true) {
        options.buffering = Buffering::Always;
    }
    options.has_manual_dns = reader.needed("disable-dns-management", flag) == Some(true);
}
