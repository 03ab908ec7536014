//! `/accounts/{account}/cfd_tunnel`.

use axum::{
    Router,
    extract::{Path, State},
    routing::get,
};
use base64::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use uuid::Uuid;

use super::{
    Account, Cloudflare,
    envelope::{ApiError, Body, Reply, success},
    ingress,
    listing::{Paging, Parameters, allows, is_true},
    now,
};
use crate::{Phantom, fixed};

const PAGING: Paging = Paging { default_size: 1000, sizes: 1..=1000, tells_total_pages: false };
const MOST_TUNNELS: usize = 1000;
const SHORTEST_SECRET: usize = 32;

/// The account and the tunnel's id.
type TunnelPath = Path<(String, String)>;

pub struct Tunnel {
    pub id: String,
    name: String,
    /// In base64.
    pub secret: String,
    created_at: String,
    deleted_at: Option<String>,
    source: Source,
    config: Value,
    version: u32,
    connections: Vec<Connection>,
    was_connected: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Source {
    #[default]
    Local,
    Cloudflare,
}

/// What a cloudflared says of itself.
#[derive(Default, Deserialize)]
pub struct Replica {
    pub client_id: Uuid,
    version: String,
    arch: String,
}

struct Connection {
    id: Uuid,
    replica: Replica,
    opened_at: String,
    link: Link,
}

enum Link {
    /// Carries the rules to the edge. Either end closes it.
    Edge(watch::Sender<Value>),
    Phantom(Phantom),
}

impl Tunnel {
    pub fn is_live(&self) -> bool {
        self.deleted_at.is_none()
    }

    /// The connection lasts until the receiver is dropped, or its sender is.
    pub fn connect(&mut self, replica: Replica) -> watch::Receiver<Value> {
        let (sender, receiver) = watch::channel(self.rules());
        self.add_connection(replica, Link::Edge(sender));
        receiver
    }

    pub fn set_phantom(&mut self, phantom: Option<Phantom>) {
        self.connections.retain(|connection| matches!(connection.link, Link::Edge(_)));
        if let Some(phantom) = phantom {
            self.add_connection(Replica { client_id: Uuid::new_v4(), ..Default::default() }, Link::Phantom(phantom));
        }
    }

    pub fn replicas(&self) -> Vec<&Replica> {
        let mut replicas: Vec<&Replica> = self.open_connections().map(|connection| &connection.replica).collect();
        replicas.sort_by_key(|replica| replica.client_id);
        replicas.dedup_by_key(|replica| replica.client_id);
        replicas
    }

    pub fn snapshot(&self) -> crate::Tunnel {
        crate::Tunnel {
            id: self.id.clone(),
            name: self.name.clone(),
            config: self.config.clone(),
            config_version: self.version,
            connections: self.open_connections().count(),
        }
    }

    pub fn restore(crate::Tunnel { id, name, config, config_version, .. }: crate::Tunnel) -> Self {
        Self { id, config, version: config_version, ..Self::new(name, random_secret(), Source::Cloudflare) }
    }

    fn new(name: String, secret: String, source: Source) -> Self {
        Self {
            id: Uuid::new_v4().to_string(),
            name,
            secret,
            created_at: now(),
            deleted_at: None,
            source,
            config: Value::Null,
            version: 0,
            connections: Vec::new(),
            was_connected: false,
        }
    }

    fn add_connection(&mut self, replica: Replica, link: Link) {
        self.connections.retain(Connection::is_open);
        self.connections.push(Connection { id: Uuid::new_v4(), replica, opened_at: now(), link });
        self.was_connected = true;
    }

    fn open_connections(&self) -> impl Iterator<Item = &Connection> {
        self.connections.iter().filter(|connection| connection.is_open())
    }

    fn is_connected(&self) -> bool {
        self.open_connections().next().is_some()
    }

    fn disconnect(&mut self, chosen: impl Fn(&Replica) -> bool) {
        self.connections.retain(|connection| {
            matches!(connection.link, Link::Phantom(Phantom::Stubborn)) || !chosen(&connection.replica)
        });
    }

    /// What the edge is told. A locally managed tunnel's connectors get no rules. Any other's get
    /// them even while they are null, which ends those of a connector's own file.
    fn rules(&self) -> Value {
        match self.source {
            Source::Cloudflare => json!({"remote": true, "version": self.version, "config": self.config}),
            Source::Local => json!({"remote": false}),
        }
    }

    fn status(&self) -> &'static str {
        match (self.is_connected(), self.was_connected) {
            (true, _) => "healthy",
            (false, true) => "down",
            (false, false) => "inactive",
        }
    }

    fn token(&self) -> String {
        BASE64_STANDARD.encode(json!({"a": fixed::ACCOUNT_ID, "t": self.id, "s": self.secret}).to_string())
    }

    fn to_json(&self) -> Value {
        let mut tunnel = json!({
            "id": self.id, "account_tag": fixed::ACCOUNT_ID, "name": self.name, "tun_type": "cfd_tunnel",
            "created_at": self.created_at, "deleted_at": self.deleted_at, "status": self.status(), "metadata": {},
        });
        if self.is_live() {
            tunnel["config_src"] = json!(self.source);
            tunnel["remote_config"] = json!(self.source == Source::Cloudflare);
        }
        tunnel
    }

    fn configuration(&self) -> Value {
        json!({"tunnel_id": self.id, "version": self.version, "config": self.config, "source": self.source, "created_at": self.created_at})
    }
}

impl Connection {
    fn is_open(&self) -> bool {
        !matches!(&self.link, Link::Edge(sender) if sender.is_closed())
    }
}

impl Account {
    fn tunnel(&mut self, id: &str) -> Result<&mut Tunnel, ApiError> {
        self.tunnels.iter_mut().find(|tunnel| tunnel.id == id).ok_or_else(not_found)
    }

    pub(super) fn live_tunnel(&mut self, id: &str) -> Result<&mut Tunnel, ApiError> {
        Some(self.tunnel(id)?).filter(|tunnel| tunnel.is_live()).ok_or_else(not_found)
    }

    fn configured_tunnel(&mut self, id: &str) -> Result<&mut Tunnel, ApiError> {
        self.live_tunnel(id).map_err(|_| ApiError::new(404, 1055, "Configuration for tunnel not found"))
    }

    fn check_name(&self, name: &str) -> Result<(), ApiError> {
        if name.is_empty() {
            return Err(ApiError::new(400, 1001, "A tunnel needs a name"));
        }
        if self.tunnels.iter().any(|tunnel| tunnel.is_live() && tunnel.name == name) {
            return Err(ApiError::new(
                409,
                1013,
                "You already have a tunnel with this name. Delete the existing tunnel, or choose a different name.",
            ));
        }
        Ok(())
    }
}

fn not_found() -> ApiError {
    ApiError::new(404, 1003, "Tunnel not found")
}

fn random_secret() -> String {
    BASE64_STANDARD.encode(rand::random::<[u8; SHORTEST_SECRET]>())
}

fn check_secret(secret: String) -> Result<String, ApiError> {
    match BASE64_STANDARD.decode(&secret) {
        Ok(bytes) if bytes.len() >= SHORTEST_SECRET => Ok(secret),
        _ => Err(ApiError::new(400, 1001, "tunnel_secret must be at least 32 bytes, in base64")),
    }
}

pub fn routes() -> Router<Cloudflare> {
    let routes = Router::new()
        .route("/", get(list).post(create))
        .route("/{id}", get(read).patch(edit).delete(delete))
        .route("/{id}/token", get(token))
        .route("/{id}/configurations", get(configuration).put(configure))
        .route("/{id}/connections", get(connections).delete(disconnect));
    Router::new().nest("/accounts/{account}/cfd_tunnel", routes)
}

#[derive(Deserialize)]
struct NewTunnel {
    name: String,
    #[serde(default)]
    config_src: Source,
    tunnel_secret: Option<String>,
}

async fn create(State(cloudflare): State<Cloudflare>, Body(new): Body<NewTunnel>) -> Reply {
    let mut account = cloudflare.account();
    account.check_name(&new.name)?;
    if account.tunnels.iter().filter(|tunnel| tunnel.is_live()).count() >= MOST_TUNNELS {
        return Err(ApiError::new(400, 1001, "This account has reached its limit of tunnels"));
    }
    let secret = check_secret(new.tunnel_secret.unwrap_or_else(random_secret))?;
    let tunnel = Tunnel::new(new.name, secret, new.config_src);
    let mut result = tunnel.to_json();
    result["token"] = tunnel.token().into();
    result["credentials_file"] = json!({"AccountTag": fixed::ACCOUNT_ID, "TunnelID": tunnel.id, "TunnelName": tunnel.name, "TunnelSecret": tunnel.secret});
    account.tunnels.push(tunnel);
    success(result)
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let wants_deleted = is_true(&query, "is_deleted");
    let wanted = |tunnel: &&Tunnel| {
        tunnel.is_live() != wants_deleted
            && allows(&query, "name", |name| tunnel.name == name)
            && allows(&query, "include_prefix", |prefix| tunnel.name.starts_with(prefix))
            && allows(&query, "exclude_prefix", |prefix| !tunnel.name.starts_with(prefix))
            && allows(&query, "uuid", |id| tunnel.id == id)
            && allows(&query, "status", |status| tunnel.status() == status)
    };
    let account = cloudflare.account();
    PAGING.page(account.tunnels.iter().filter(wanted).map(Tunnel::to_json).collect(), &query, &account.settings)
}

async fn read(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath) -> Reply {
    success(cloudflare.account().tunnel(&id)?.to_json())
}

#[derive(Deserialize)]
struct Edit {
    name: Option<String>,
    tunnel_secret: Option<String>,
}

async fn edit(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath, Body(edit): Body<Edit>) -> Reply {
    let mut account = cloudflare.account();
    let secret = edit.tunnel_secret.map(check_secret).transpose()?;
    let old_name = account.live_tunnel(&id)?.name.clone();
    if let Some(name) = edit.name.filter(|name| *name != old_name) {
        account.check_name(&name)?;
        account.live_tunnel(&id)?.name = name;
    }
    let tunnel = account.live_tunnel(&id)?;
    if let Some(secret) = secret {
        tunnel.secret = secret;
    }
    success(tunnel.to_json())
}

async fn delete(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath, query: Parameters) -> Reply {
    let mut account = cloudflare.account();
    let tunnel = account.live_tunnel(&id)?;
    if is_true(&query, "cascade") {
        tunnel.disconnect(|_| true);
    }
    if tunnel.is_connected() {
        let message = "Cannot delete tunnel because it has active connections. Please stop all cloudflared replicas, or wait a few minutes for connections to close, then try again.";
        return Err(ApiError::new(400, 1022, message));
    }
    tunnel.deleted_at = Some(now());
    success(tunnel.to_json())
}

async fn token(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath) -> Reply {
    success(cloudflare.account().live_tunnel(&id)?.token().into())
}

async fn configuration(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath) -> Reply {
    success(cloudflare.account().configured_tunnel(&id)?.configuration())
}

async fn configure(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath, Body(body): Body<Value>) -> Reply {
    let mut account = cloudflare.account();
    let takes_local_rules = account.settings.takes_local_rules;
    let tunnel = account.configured_tunnel(&id)?;
    if tunnel.source == Source::Local && !takes_local_rules {
        return Err(ApiError::new(400, 1056, "Bad Configuration: the tunnel is locally managed"));
    }
    let mut config = body["config"].clone();
    ingress::validate(&config)
        .map_err(|cause| ApiError::new(400, 1056, format!("Bad Configuration: Validation failed: {cause}")))?;
    if config["warp-routing"].is_null() {
        config["warp-routing"] = json!({"enabled": false});
    }
    (tunnel.config, tunnel.source) = (config, Source::Cloudflare);
    tunnel.version += 1;
    for connection in &tunnel.connections {
        if let Link::Edge(sender) = &connection.link {
            sender.send_replace(tunnel.rules());
        }
    }
    success(tunnel.configuration())
}

async fn connections(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath) -> Reply {
    let mut account = cloudflare.account();
    let tunnel = &*account.live_tunnel(&id)?;
    let describe = |replica: &Replica| {
        let own = tunnel.open_connections().filter(|connection| connection.replica.client_id == replica.client_id);
        let conns = own.map(|connection| {
            json!({
                "id": connection.id, "uuid": connection.id, "colo_name": "sim01", "opened_at": connection.opened_at,
                "client_id": replica.client_id, "client_version": replica.version, "is_pending_reconnect": false,
            })
        });
        json!({"id": replica.client_id, "version": replica.version, "arch": replica.arch, "config_version": tunnel.version, "conns": conns.collect::<Value>()})
    };
    success(tunnel.replicas().into_iter().map(describe).collect())
}

async fn disconnect(State(cloudflare): State<Cloudflare>, Path((_, id)): TunnelPath, query: Parameters) -> Reply {
    let chosen = |replica: &Replica| allows(&query, "client_id", |id| replica.client_id.to_string() == id);
    cloudflare.account().live_tunnel(&id)?.disconnect(chosen);
    success(Value::Null)
}
