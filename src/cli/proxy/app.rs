//! An app behind the proxy, and how it is reached.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use rustls::pki_types::ServerName;
use tokio::{
    net::{TcpStream, UnixStream, lookup_host},
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{advice::Advice, guard::Guard, headers::Changes};
use crate::{
    cli::{kubeconfig, target::Target},
    forward::{Dial, PoolLimits, Stream, Upstream},
    resource::Scheme,
};

const LOOKUP_LIMIT: Duration = Duration::from_secs(3);
const PROBE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Settings {
    pub name: String,
    pub target: Target,
    /// It has the requests for this and what is below it. Empty for the root.
    pub path: String,
    pub changes: Changes,
    pub guard: Option<Guard>,
    /// Whether any certificate will do from another machine, as it does from this one.
    pub trusts_anyone: bool,
}

pub struct App {
    pub settings: Settings,
    /// The host that it knows itself by. A socket or a folder has none, unless it is given one.
    pub(super) own_name: Option<String>,
    pub(super) upstream: Upstream<Dialer>,
    pub(super) advice: Advice,
}

pub struct Dialer {
    target: Target,
    /// Set if its host is this machine. It is not looked up again, so it cannot become another.
    own: Option<Vec<SocketAddr>>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl App {
    pub async fn new(settings: Settings) -> Result<Self> {
        let mut dialer = Dialer { target: settings.target.clone(), own: Some(Vec::new()), tls: None };
        if let Target::Address { scheme, host, port } = &settings.target {
            dialer.own = own_addresses(host, *port).await;
            if *scheme == Scheme::Https {
                let config = kubeconfig::tls::config(None, settings.trusts_anyone || dialer.own.is_some(), None)?;
                dialer.tls = Some((Arc::new(config).into(), host.clone().try_into()?));
            }
        }
        let address = settings.target.port_number().map(|_| settings.target.authority());
        let own_name = settings.changes.host.clone().or(address);
        Ok(Self {
            settings,
            own_name,
            upstream: Upstream::new(dialer, PoolLimits::default()),
            advice: Advice::default(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.upstream.dialer.own.is_none()
    }

    pub(super) async fn is_listening(&self) -> bool {
        match &self.settings.target {
            Target::Folder(path) => path.is_dir(),
            _ => matches!(timeout(PROBE_LIMIT, self.upstream.dialer.connect()).await, Ok(Ok(_))),
        }
    }
}

async fn own_addresses(host: &str, port: u16) -> Option<Vec<SocketAddr>> {
    if host == "localhost" || host.ends_with(".localhost") {
        // Dev servers that bind "localhost" get either one.
        return Some(
            [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()].map(|ip| (ip, port).into()).into(),
        );
    }
    let found: Vec<SocketAddr> = timeout(LOOKUP_LIMIT, lookup_host((host, port))).await.ok()?.ok()?.collect();
    found.iter().all(|address| address.ip().to_canonical().is_loopback()).then_some(found)
}

impl Dialer {
    /// Without TLS.
    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let stream = match (&self.target, self.own.as_deref()) {
            (Target::Socket(path), _) => return Ok(Box::new(UnixStream::connect(path).await?)),
            (Target::Address { .. }, Some([first, rest @ ..])) => match TcpStream::connect(first).await {
                Err(error) => TcpStream::connect(rest).await.or(Err(error))?,
                Ok(stream) => stream,
            },
            (Target::Address { host, port, .. }, None) => TcpStream::connect((host.as_str(), *port)).await?,
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }
}

impl Dial for Dialer {
    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let stream = self.connect().await?;
        let Some((connector, name)) = &self.tls else { return Ok(stream) };
        let secured = connector.connect(name.clone(), stream).await;
        Ok(Box::new(secured.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?))
    }
}
