//! gRPC passes cloudflared only over the protocol http2, because over QUIC cloudflared drops trailers.

use std::sync::Arc;

use super::{attach::Attached, inputs::Inputs};
use crate::{
    resource::{Protocol, annotation},
    routing::model::{Fault, Scope},
};

#[derive(Default)]
pub struct Grpc {
    /// Whether the pods are to use http2 unless another protocol is named. That limits their streams, so one
    /// namespace does not choose it for others.
    pub prefers_http2: bool,
    /// What to tell each route that has gRPC, if the pods may use QUIC.
    pub obstacle: Option<Fault>,
}

pub fn check(inputs: &Inputs, routes: &[Arc<Attached>]) -> Grpc {
    let is_served = |attached: &Attached| !attached.route.is_closed && !attached.compiled.attachments.is_empty();
    if !routes.iter().any(|attached| attached.route.is_grpc() && is_served(attached)) {
        return Grpc::default();
    }
    let connector = match inputs.tunnel {
        Some(tunnel) => tunnel.spec.connector.as_ref(),
        // The Tunnel will be created with the annotation's settings.
        None => inputs.parent.connector.as_ref().ok().and_then(Option::as_ref),
    };
    let of_tunnel = connector.and_then(|connector| connector.protocol);
    let of_admin = inputs.config.settings.connector_placement.protocol.filter(|&protocol| protocol != Protocol::Auto);
    let prefers_http2 = !inputs.parent.is_shared();
    let protocol = of_tunnel.or(of_admin).or(prefers_http2.then_some(Protocol::Http2));
    let obstacle = (protocol != Some(Protocol::Http2)).then(|| {
        let whom = if inputs.parent.is_a_gateway() { "ask the Gateway's owner to set" } else { "set" };
        let remedy = format!("{whom} the annotation {}: \"protocol: http2\"", annotation::CONNECTOR);
        Fault::new(Scope::Route, "NeedsHttp2", format!("gRPC's status is lost unless cloudflared uses http2: {remedy}"))
    });
    Grpc { prefers_http2, obstacle }
}
