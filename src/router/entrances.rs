//! Accepts connections on the router's ports: two on loopback for cloudflared, and one for each listener if the Gateway
//! has an address in the cluster.

use std::{collections::HashMap, net::Ipv4Addr, sync::Arc, time::Duration};

use anyhow::Context;
use rustls::{ServerConfig, server::Acceptor, sign::SingleCertAndKey};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::AbortOnDropHandle,
};

use super::{
    backend::keep_alive,
    budget::{cost, pacing::short_reads},
    exchange,
    state::{Connection, Router},
    visit::Entrance,
};
use crate::{
    forward::{self, Stream},
    net::{self, BoundedListener, Slot},
    resource::RouterSpec,
    tls,
};

/// The limit for each port. Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 32_768;
/// The limit on what the kernel buffers for a visitor who does not read. Otherwise the kernel would keep
/// megabytes, and count them against the container.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 32 << 10;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const BIND_RETRY: Duration = Duration::from_millis(500);

pub async fn serve(router: &Arc<Router>) -> anyhow::Result<()> {
    let bind = async |port: u16| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.with_context(|| format!("cannot listen on port {port}"))
    };
    let open = bind(RouterSpec::OPEN_PORT).await?;
    let guarded = bind(RouterSpec::GUARDED_PORT).await?;
    tokio::join!(
        accept_from_cloudflared(router, open, || Entrance::Open),
        accept_from_cloudflared(router, guarded, || Entrance::Guarded),
        follow_listeners(router),
    );
    Ok(())
}

pub async fn accept_from_cloudflared(router: &Arc<Router>, listener: TcpListener, entrance: fn() -> Entrance) {
    let listener = BoundedListener::new(listener, MAX_CONNECTIONS);
    loop {
        let (stream, slot) = listener.accept().await;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES).ok();
        router.connections.spawn(serve_connection(router.clone(), stream, slot, entrance(), router.closing.clone()));
    }
}

/// A port for callers inside the cluster.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ClusterPort {
    number: u16,
    is_https: bool,
}

/// Dropping this stops accepting on a port, and closes the port's connections.
struct RunningListener {
    _accept_task: AbortOnDropHandle<()>,
    _close_connections: DropGuard,
}

/// Keeps the cluster ports in step with the table. If a port is removed or changes its protocol, its connections end.
async fn follow_listeners(router: &Arc<Router>) {
    let mut changes = router.changes();
    let mut running: HashMap<ClusterPort, RunningListener> = HashMap::new();
    loop {
        let routing = changes.borrow_and_update().clone();
        let wanted: Vec<ClusterPort> =
            routing.cluster_ports().map(|number| ClusterPort { number, is_https: routing.is_https(number) }).collect();
        drop(routing);
        running.retain(|port, _| wanted.contains(port));
        for port in wanted {
            running.entry(port).or_insert_with(|| {
                let closing = router.closing.child_token();
                let task =
                    tokio::spawn(accept_from_cluster(router.clone(), port.number, port.is_https, closing.clone()));
                RunningListener { _accept_task: AbortOnDropHandle::new(task), _close_connections: closing.drop_guard() }
            });
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

async fn accept_from_cluster(router: Arc<Router>, port: u16, is_https: bool, closing: CancellationToken) {
    let listener = loop {
        match net::listen(None, port).and_then(|listener| Ok(TcpListener::from_std(listener)?)) {
            Ok(listener) => break BoundedListener::new(listener, MAX_CONNECTIONS),
            Err(error) => tracing::warn!("{error:#}"),
        }
        sleep(BIND_RETRY).await;
    };
    loop {
        let (stream, slot) = listener.accept().await;
        let closing = closing.clone();
        let Ok(caller) = stream.peer_addr().map(|address| address.ip()) else { continue };
        keep_alive(&stream);
        let entrance = move |server_name| Entrance::Cluster { port, caller, server_name };
        let router = router.clone();
        router.connections.clone().spawn(async move {
            if !is_https {
                serve_connection(router, stream, slot, entrance(None), closing).await;
            } else if let Ok(Some((stream, name))) = timeout(HANDSHAKE_LIMIT, handshake(&router, port, stream)).await {
                serve_connection(router, stream, slot, entrance(Some(name)), closing).await;
            }
        });
    }
}

/// Performs the TLS handshake. Returns the stream, and the server name that the caller asked for.
async fn handshake(router: &Router, port: u16, stream: TcpStream) -> Option<(TlsStream<TcpStream>, String)> {
    let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await.ok()?;
    let name = start.client_hello().server_name().unwrap_or_default().to_ascii_lowercase();
    let routing = router.routing();
    let certificates = routing.certificates(port, &name);
    let chosen = certificates.iter().find(|identity| tls::is_for(identity, &name)).or(certificates.first())?.clone();
    let builder = ServerConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions().ok()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(chosen)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Some((start.into_stream(config.into()).await.ok()?, name))
}

async fn serve_connection(
    router: Arc<Router>,
    stream: impl Stream,
    slot: Slot,
    entrance: Entrance,
    closing: CancellationToken,
) {
    let memory = router.budget.charge(cost::CONNECTION);
    let connection = Arc::new(Connection { router, entrance, _slot: slot, _memory: memory });
    forward::serve(short_reads(stream), closing, move |request| exchange::answer(connection.clone(), request)).await;
}
