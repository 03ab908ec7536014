//! A local app behind the plugin's proxy: its settings, and how the proxy connects to it.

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
    table::{Match, PathMatch},
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Settings {
    pub name: String,
    pub target: Target,
    /// The app gets the requests for this path prefix. Empty for the root.
    pub path: String,
    pub changes: Changes,
    pub guard: Option<Guard>,
    /// Whether to skip checking the certificate of an app on another machine. On this machine it is never checked.
    pub skips_tls_verify: bool,
}

pub struct App {
    pub settings: Settings,
    /// The Host that the app expects, such as `localhost:3000`. A socket or a folder has none by default.
    pub(super) private_host: Option<String>,
    /// Matches the paths that the app serves.
    pub(super) prefix: Match,
    /// Also matches what a server may read as those paths.
    pub(super) guarded_prefix: Match,
    pub(super) upstream: Upstream<Dialer>,
    pub(super) advice: Advice,
}

pub struct Dialer {
    target: Target,
    /// Set if the target is on this machine. The name is resolved only once, so DNS cannot later point it elsewhere.
    loopback: Option<Vec<SocketAddr>>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl App {
    pub async fn new(settings: Settings) -> Result<Self> {
        let mut dialer = Dialer { target: settings.target.clone(), loopback: Some(Vec::new()), tls: None };
        if let Target::Address { scheme, host, port } = &settings.target {
            dialer.loopback = loopback_addresses(host, *port).await;
            if *scheme == Scheme::Https {
                let config =
                    kubeconfig::tls::config(None, settings.skips_tls_verify || dialer.loopback.is_some(), None)?;
                dialer.tls = Some((Arc::new(config).into(), host.clone().try_into()?));
            }
        }
        let address = settings.target.port_number().map(|_| settings.target.authority());
        let private_host = settings.changes.host.clone().or(address);
        let prefix = Match { path: PathMatch::Prefix(settings.path.clone()), ..Match::default() };
        let guarded_prefix = Match { is_restricted: true, ..prefix.clone() };
        Ok(Self {
            settings,
            private_host,
            prefix,
            guarded_prefix,
            upstream: Upstream::new(dialer, PoolLimits::default()),
            advice: Advice::default(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.upstream.dialer.loopback.is_none()
    }

    pub(super) async fn is_listening(&self) -> bool {
        match &self.settings.target {
            Target::Folder(path) => path.is_dir(),
            _ => matches!(timeout(PROBE_TIMEOUT, self.upstream.dialer.connect()).await, Ok(Ok(_))),
        }
    }
}

/// The host's addresses, if all of them are loopback addresses.
async fn loopback_addresses(host: &str, port: u16) -> Option<Vec<SocketAddr>> {
    if host == "localhost" || host.ends_with(".localhost") {
        // A dev server that binds "localhost" may listen on either address.
        return Some(
            [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()].map(|ip| (ip, port).into()).into(),
        );
    }
    let addresses: Vec<SocketAddr> = timeout(LOOKUP_TIMEOUT, lookup_host((host, port))).await.ok()?.ok()?.collect();
    addresses.iter().all(|address| address.ip().to_canonical().is_loopback()).then_some(addresses)
}

impl Dialer {
    /// Opens the connection, with no TLS handshake.
    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let stream = match (&self.target, self.loopback.as_deref()) {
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
