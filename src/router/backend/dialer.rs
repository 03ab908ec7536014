//! How a backend's pods, or its Service's own address, are dialled.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use rand::seq::SliceRandom;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    sync::{Mutex, Semaphore},
    time::{Instant, timeout},
};
use tokio_rustls::TlsConnector;

use super::pod::Pod;
use crate::{
    forward::{Dial, PoolLimits, Stream},
    resource::RouterSpec,
    router::budget::pacing::short_reads,
    table::{Destination, Tls},
    tls,
};

/// The limit on the age of a connection to a Service's address. Such a connection stays with one pod, even if the pod
/// leaves the Service.
const FALLBACK_MAX_AGE: Duration = Duration::from_secs(1);
const LOOKUP_LASTS: Duration = Duration::from_secs(1);
const PROBE_LIMIT: Duration = Duration::from_secs(1);
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

/// What the endpoints of one destination have in common.
pub struct Transport {
    pub to: Destination,
    /// Err if TLS is wanted and cannot be set up.
    tls: Option<Result<(TlsConnector, ServerName<'static>), String>>,
    lookup: Arc<Mutex<Option<Lookup>>>,
    idle_slots: Arc<Semaphore>,
}

pub struct Dialer {
    pub transport: Arc<Transport>,
    /// None for the Service's own address.
    pub pod: Option<Pod>,
}

#[derive(Debug, PartialEq)]
pub enum Probe {
    Sound,
    /// Nothing listens on the port.
    Refused,
    Unreachable(String),
    /// The endpoint is to get plain HTTP.
    SpeaksTls,
    TlsFailed(String),
}

struct Lookup {
    addresses: Result<Vec<SocketAddr>, String>,
    ended: Instant,
}

impl Transport {
    pub fn new(to: &Destination, authorities: &BTreeMap<String, Arc<str>>, idle_slots: Arc<Semaphore>) -> Self {
        let tls = to.tls.as_ref().map(|wanted| {
            let pem = wanted.authority.as_ref().map(|key| authorities.get(key).map_or("", |pem| pem));
            let config = tls::client(wanted, pem, to.is_http2).map_err(|error| error.to_string())?;
            let name = ServerName::try_from(wanted.server_name.clone()).map_err(|error| error.to_string())?;
            Ok((Arc::new(config).into(), name))
        });
        Self { to: to.clone(), tls, lookup: Arc::default(), idle_slots }
    }

    /// A lookup takes a thread and cannot be cancelled, so each destination has one at a time.
    async fn service_addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let mut last = self.lookup.clone().lock_owned().await;
        if let Some(fresh) = last.as_ref().filter(|it| it.ended.elapsed() < LOOKUP_LASTS) {
            return fresh.addresses.clone().map_err(io::Error::other);
        }
        // With the final dot, the cluster's search domains do not apply.
        let host = if self.to.is_external { format!("{}.", self.to.host) } else { self.to.host.to_string() };
        let port = self.to.port;
        let lookup = tokio::spawn(async move {
            let addresses = lookup_host((&*host, port)).await.map(Vec::from_iter).map_err(|error| error.to_string());
            last.insert(Lookup { addresses, ended: Instant::now() }).addresses.clone()
        });
        lookup.await?.map_err(io::Error::other)
    }
}

impl Dialer {
    pub fn pool_limits(&self) -> PoolLimits {
        let (to, usual) = (&self.transport.to, PoolLimits::default());
        let is_fallback = self.pod.is_none() && to.port_name.is_some();
        PoolLimits {
            connect_timeout: to.connect_timeout_ms.map_or(usual.connect_timeout, |ms| Duration::from_millis(ms.into())),
            idle_timeout: to.idle_seconds.map_or(usual.idle_timeout, |seconds| Duration::from_secs(seconds.into())),
            max_age: if is_fallback { FALLBACK_MAX_AGE } else { usual.max_age },
            max_idle: to.idle_connections.map_or(usual.max_idle, |count| count as usize),
            idle_slots: Some(self.transport.idle_slots.clone()),
        }
    }

    /// Finds out whether a request could be sent, and sends none.
    pub async fn probe(&self) -> Probe {
        let stream = match timeout(PROBE_LIMIT, self.open()).await {
            Ok(Ok(stream)) => stream,
            Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => return Probe::Refused,
            Ok(Err(error)) => return Probe::Unreachable(error.to_string()),
            Err(_) => return Probe::Unreachable("it does not answer a connection".into()),
        };
        let handshake = async |connector: &TlsConnector, name: ServerName<'static>| {
            timeout(PROBE_LIMIT, connector.connect(name, stream)).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
        };
        match &self.transport.tls {
            Some(Ok((connector, name))) => handshake(connector, name.clone())
                .await
                .map_or_else(|error| Probe::TlsFailed(error.to_string()), |_| Probe::Sound),
            Some(Err(why)) => Probe::TlsFailed(why.clone()),
            None => {
                let config = tls::client(&Tls { trusts_anyone: true, ..Tls::default() }, None, false);
                let name = ServerName::try_from(self.transport.to.host.to_string());
                let (Ok(config), Ok(name)) = (config, name) else { return Probe::Sound };
                handshake(&Arc::new(config).into(), name).await.map_or(Probe::Sound, |_| Probe::SpeaksTls)
            }
        }
    }

    async fn open(&self) -> io::Result<TcpStream> {
        let mut addresses = match self.pod {
            Some(pod) => vec![pod.address],
            None => self.transport.service_addresses().await?,
        };
        addresses.retain(|address| may_dial(address, self.transport.to.is_external));
        if addresses.is_empty() {
            return Err(io::Error::other("its name leads to no address that the router may call"));
        }
        // A headless Service has an address for each pod.
        addresses.shuffle(&mut rand::rng());
        let stream = TcpStream::connect(&addresses[..]).await?;
        stream.set_nodelay(true)?;
        keep_alive(&stream);
        Ok(stream)
    }

    async fn connect(&self, is_http2: bool) -> io::Result<Box<dyn Stream>> {
        let stream = self.open().await?;
        let (connector, name) = match &self.transport.tls {
            None => return Ok(Box::new(short_reads(stream))),
            Some(Ok(tls)) => tls,
            Some(Err(why)) => return Err(io::Error::other(why.clone())),
        };
        let secured = match is_http2 {
            true => connector.connect(name.clone(), stream).await?,
            // An upgrade is in HTTP/1 whatever else the backend speaks.
            false => connector.with_alpn(vec![b"http/1.1".into()]).connect(name.clone(), stream).await?,
        };
        Ok(Box::new(short_reads(secured)))
    }
}

impl Dial for Dialer {
    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        self.connect(false).await
    }

    async fn dial_http2(&self) -> io::Result<Box<dyn Stream>> {
        self.connect(true).await
    }

    fn http2_scheme(&self) -> Option<&'static str> {
        let Transport { to, tls, .. } = &*self.transport;
        to.is_http2.then_some(if tls.is_some() { "https" } else { "http" })
    }
}

/// A route's author may choose a name, and so its addresses. They must not lead back in as if from cloudflared, nor to
/// the node's metadata service. An external name must not lead into any private network.
fn may_dial(to: &SocketAddr, is_external: bool) -> bool {
    let address = to.ip().to_canonical();
    let (is_link_local, is_public) = match address {
        IpAddr::V4(address) => {
            let is_reserved =
                matches!(address.octets(), [0 | 127 | 224.., ..] | [100, 64..128, ..] | [198, 18 | 19, ..]);
            (address.is_link_local(), !is_reserved && !address.is_private())
        }
        IpAddr::V6(address) => (address.is_unicast_link_local(), matches!(address.segments(), [0x2000..0x4000, ..])),
    };
    let is_own = (address.is_loopback() || address.is_unspecified()) && RouterSpec::RESERVED_PORTS.contains(&to.port());
    !is_own && !is_link_local && (is_public || !is_external)
}

/// A peer whose node has died sends nothing, and its connection would stay open for ever.
pub fn keep_alive(stream: &TcpStream) {
    SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE).ok();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_leads_neither_back_in_nor_to_the_node_and_an_external_one_only_to_the_internet() {
        let own_port = *RouterSpec::RESERVED_PORTS.start();
        for (address, port, as_service, as_external) in [
            ("203.0.113.7", 443, true, true),
            ("2001:db8::1", 443, true, true),
            ("10.96.0.1", 443, true, false),
            ("::ffff:10.96.0.1", 443, true, false),
            ("100.100.100.200", 443, true, false),
            ("fd00::1", 443, true, false),
            ("64:ff9b::a60:1", 443, true, false),
            ("127.0.0.1", own_port, false, false),
            ("0.0.0.0", own_port, false, false),
            ("169.254.1.1", 443, false, false),
            ("fe80::1", 443, false, false),
        ] {
            let to = SocketAddr::new(address.parse().unwrap(), port);
            assert_eq!([may_dial(&to, false), may_dial(&to, true)], [as_service, as_external], "{to}");
        }
    }
}
