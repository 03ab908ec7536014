//! How a destination is looked up and dialled.

use std::{collections::BTreeMap, io, net::SocketAddr, sync::Arc, time::Duration};

use rand::seq::SliceRandom;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    sync::Mutex,
    time::Instant,
};
use tokio_rustls::TlsConnector;

use crate::{
    forward::{Dial, Stream},
    resource::RouterSpec,
    table::Destination,
    tls,
};

const LOOKUP_LASTS: Duration = Duration::from_secs(1);
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

pub struct Dialer {
    pub to: Destination,
    /// Err if TLS is wanted and cannot be set up.
    tls: Option<Result<(TlsConnector, ServerName<'static>), String>>,
    lookup: Arc<Mutex<Option<Lookup>>>,
}

struct Lookup {
    addresses: Result<Vec<SocketAddr>, String>,
    ended: Instant,
}

impl Dialer {
    pub fn new(to: &Destination, authorities: &BTreeMap<String, Arc<str>>) -> Self {
        let tls = to.tls.as_ref().map(|wanted| {
            let pem = wanted.authority.as_ref().map(|key| authorities.get(key).map_or("", |pem| pem));
            let config = tls::client(wanted, pem, to.is_http2).map_err(|error| error.to_string())?;
            let name = ServerName::try_from(wanted.server_name.clone()).map_err(|error| error.to_string())?;
            Ok((Arc::new(config).into(), name))
        });
        Self { to: to.clone(), tls, lookup: Arc::default() }
    }

    /// A lookup takes a thread and cannot be cancelled, so each destination has one at a time.
    async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let mut last = self.lookup.clone().lock_owned().await;
        if let Some(fresh) = last.as_ref().filter(|it| it.ended.elapsed() < LOOKUP_LASTS) {
            return fresh.addresses.clone().map_err(io::Error::other);
        }
        let (host, port) = (self.to.host.clone(), self.to.port);
        let lookup = tokio::spawn(async move {
            let addresses = lookup_host((&*host, port)).await.map(Vec::from_iter).map_err(|error| error.to_string());
            last.insert(Lookup { addresses, ended: Instant::now() }).addresses.clone()
        });
        lookup.await?.map_err(io::Error::other)
    }

    async fn connect(&self, is_http2: bool) -> io::Result<Box<dyn Stream>> {
        let mut addresses = self.addresses().await?;
        // An ExternalName must not lead back in as if it were cloudflared.
        let is_own = |to: &SocketAddr| to.ip().to_canonical().is_loopback() || to.ip().to_canonical().is_unspecified();
        addresses.retain(|to| !is_own(to) || !RouterSpec::RESERVED_PORTS.contains(&to.port()));
        // A headless Service has one for each pod.
        addresses.shuffle(&mut rand::rng());
        let stream = TcpStream::connect(&addresses[..]).await?;
        stream.set_nodelay(true)?;
        keep_alive(&stream);
        Ok(match &self.tls {
            None => Box::new(stream),
            Some(Ok((connector, name))) if is_http2 => Box::new(connector.connect(name.clone(), stream).await?),
            // An upgrade is in HTTP/1 whatever else the backend speaks.
            Some(Ok((connector, name))) => {
                Box::new(connector.with_alpn(vec![b"http/1.1".into()]).connect(name.clone(), stream).await?)
            }
            Some(Err(why)) => return Err(io::Error::other(why.clone())),
        })
    }
}

impl Dial for Dialer {
    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        self.connect(false).await
    }

    async fn dial_http2(&self) -> io::Result<Box<dyn Stream>> {
        self.connect(true).await
    }

    fn limit(&self) -> Option<Duration> {
        self.to.connect_timeout_ms.map(|ms| Duration::from_millis(ms.into()))
    }

    fn idle_limits(&self) -> (Option<Duration>, Option<usize>) {
        let time = self.to.idle_seconds.map(|seconds| Duration::from_secs(seconds.into()));
        (time, self.to.idle_connections.map(|count| count as usize))
    }

    fn http2_scheme(&self) -> Option<&'static str> {
        self.to.is_http2.then_some(if self.tls.is_some() { "https" } else { "http" })
    }
}

/// A peer whose node has died sends nothing, and would hold its place for ever.
pub fn keep_alive(stream: &TcpStream) {
    SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE).ok();
}
