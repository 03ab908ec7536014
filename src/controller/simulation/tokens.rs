//! A tunnel's tokens and connectors, a thief who has one of those tokens, and the verdict on a rotation.

use std::collections::BTreeSet;

use base64::prelude::*;
use kube::ResourceExt;
use rand::{RngExt, seq::IteratorRandom};
use serde_json::{Value, json};

use super::{
    cloudflare::Cloudflare,
    cluster::Cluster,
    world::{Verdict, World},
};
use crate::{
    cloudflare::{ConnectorToken, TunnelId},
    resource::annotation,
};

const THIEF: &str = "thief";

#[derive(Default)]
pub struct Connections {
    /// Counts the rotations.
    serial: u64,
    pod: Option<String>,
    /// The serial of the token with which the thief is connected.
    thief: Option<u64>,
    disconnected: BTreeSet<String>,
}

impl Connections {
    pub fn token(&self, id: &TunnelId) -> ConnectorToken {
        ConnectorToken::stored(&BASE64_STANDARD.encode(json!({"t": id.to_string(), "s": self.serial}).to_string()))
    }

    pub fn accepts(&self, serial: u64) -> bool {
        serial == self.serial
    }

    /// A connector that was disconnected comes back only with the present token.
    pub fn keeps(&self, connector: &str, serial: u64) -> bool {
        self.accepts(serial) || !self.disconnected.contains(connector)
    }

    pub fn list(&self) -> Vec<String> {
        self.pod.iter().cloned().chain(self.thief.map(|_| THIEF.into())).collect()
    }

    pub fn rotate(&mut self) -> Vec<String> {
        self.serial += 1;
        self.list()
    }

    pub fn disconnect(&mut self, connectors: &[String]) -> Vec<String> {
        self.disconnected.extend(connectors.iter().cloned());
        self.thief.take_if(|serial| *serial != self.serial && connectors.iter().any(|it| it == THIEF));
        self.list().into_iter().filter(|it| !connectors.contains(it)).collect()
    }
}

pub fn serial(token: &ConnectorToken) -> u64 {
    let claims: Value = serde_json::from_slice(&BASE64_STANDARD.decode(token.expose()).unwrap()).unwrap();
    claims["s"].as_u64().unwrap()
}

pub fn note_connectors(cluster: &Cluster, cloudflare: &mut Cloudflare) {
    for (id, tunnel) in &mut cloudflare.tunnels {
        let mut pods = cluster.tunnels.values().filter_map(|stored| stored.objects.pod());
        tunnel.connections.pod = pods.find(|pod| pod.tunnel == *id && pod.is_connected).map(|pod| pod.connector_id());
    }
}

/// Rotates some Tunnel's token, after a leak or in the dashboard. Returns what the operation is counted as.
pub fn rotate(world: &mut World) -> Option<&'static str> {
    let (name, _) = world.story.wanted().choose(&mut world.rng)?;
    let id = TunnelId::from(world.cluster.tunnels.get(&name)?.state.tunnel_id.clone()?);
    let connections = &mut world.cloudflare.tunnels.get_mut(&id)?.connections;
    let kind = if world.rng.random_ratio(1, 4) {
        connections.rotate();
        "dashboard: RotateToken"
    } else {
        connections.thief = Some(connections.serial);
        let value = world.rng.random::<u64>().to_string();
        world
            .cluster
            .update(name, |tunnel| drop(tunnel.annotations_mut().insert(annotation::ROTATE_TOKEN.into(), value)));
        "a token leaks, and is rotated"
    };
    world.log(|| format!("{kind}: {name:?}"));
    Some(kind)
}

/// The oracle's other parts see to it that no request has failed meanwhile.
pub fn judge(world: &World) -> Verdict {
    match world.cloudflare.tunnels.values().find(|tunnel| tunnel.connections.thief.is_some()) {
        Some(tunnel) if world.story.outages.is_empty() => {
            Err(format!("11: a thief is still connected to {}", tunnel.name))
        }
        _ => Ok(()),
    }
}
