//! A pool of connections to the API server, direct or through a proxy.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use futures::TryFutureExt;
use http::Uri;
use hyper::rt::{Read, Write};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{
        Client,
        connect::{
            Connected, Connection, HttpConnector,
            proxy::{SocksV5, Tunnel},
        },
    },
    rt::{TokioExecutor, TokioTimer},
};
use kube::client::Body;
use rustls::ClientConfig;
use tower::{BoxError, Service, ServiceExt, service_fn, util::BoxCloneSyncService};

use super::{
    credential::basic,
    server::{Server, login},
};

/// Shared among a name's addresses, so that a dead one leaves time for the next.
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// So that a watch whose network has gone does not wait for ever.
const KEEPALIVE: Duration = Duration::from_secs(30);
const SOCKS_PORT: u16 = 1080;

pub type Pool = Client<HttpsConnector<Dialer>, Body>;
type Dialer = BoxCloneSyncService<Uri, Box<dyn Stream>, BoxError>;

pub trait Stream: Read + Write + Send + Unpin {}

impl<T: Read + Write + Send + Unpin> Stream for T {}

impl Connection for Box<dyn Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

pub fn pool(server: &Server, tls: ClientConfig) -> Result<Pool> {
    let connector = secure(server, tls.clone(), dialer(server, tls)?);
    Ok(Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector))
}

fn secure<C>(server: &Server, tls: ClientConfig, inner: C) -> HttpsConnector<C> {
    let mut builder = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    if let Some(name) = &server.name {
        builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
    }
    builder.enable_http1().wrap_connector(inner)
}

fn dialer(server: &Server, tls: ClientConfig) -> Result<Dialer> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_connect_timeout(Some(CONNECT_LIMIT));
    let Some(proxy) = &server.proxy else { return Ok(boxed(tcp)) };

    let (host, port) = (proxy.host_str().unwrap_or_default(), proxy.port_or_known_default().unwrap_or(SOCKS_PORT));
    let address: Uri = format!("{}://{host}:{port}", proxy.scheme()).parse()?;
    let dialer = if proxy.scheme().starts_with("socks") {
        let socks = SocksV5::new(address.clone(), tcp);
        boxed(match login(proxy) {
            Some((username, password)) => socks.with_auth(username, password),
            None => socks,
        })
    } else {
        // kubectl verifies an HTTPS proxy with the cluster's settings too.
        let tunnel = Tunnel::new(address.clone(), secure(server, tls, tcp));
        boxed(match login(proxy) {
            Some((username, password)) => tunnel.with_auth(basic(&username, &password)?),
            None => tunnel,
        })
    };

    // A proxy is always told the port, and hyper's own guess is 443 whatever the scheme.
    let (address, usual_port) = (Arc::new(address), if server.is_tls { 443 } else { 80 });
    Ok(Dialer::new(service_fn(move |target: Uri| {
        let (dialer, address) = (dialer.clone(), address.clone());
        let target = format!("tcp://{}:{}", target.host().unwrap_or_default(), target.port_u16().unwrap_or(usual_port));
        let blame = move |error: BoxError| format!("through the proxy {address}: {}", crate::net::root_cause(&*error));
        async move { Ok(dialer.oneshot(target.parse()?).map_err(blame).await?) }
    })))
}

fn boxed<C>(connector: C) -> Dialer
where
    C: Service<Uri, Response: Stream + 'static, Error: Into<BoxError>, Future: Send> + Clone + Send + Sync + 'static,
{
    Dialer::new(connector.map_response(|stream| Box::new(stream) as Box<dyn Stream>).map_err(Into::into))
}
