//! `up`: opens a tunnel, and keeps it open through whatever happens until the user ends it.

mod args;
mod connector;
mod lifecycle;
mod readiness;
mod session;

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result, anyhow, bail};
use http::HeaderValue;
use tokio::net::TcpListener;

use self::lifecycle::Lifecycle;
pub use self::{
    args::Args,
    session::{Event, Farewell, Link, Session},
};
use super::{
    cloudflared::Cloudflared,
    cluster::{Cluster, Connection},
    list,
    proxy::Proxy,
    screen::Screen,
    signals::Signals,
    traffic::{Captures, Traffic},
};

pub async fn run(args: Args, connection: &Connection) -> Result<()> {
    let find_cloudflared = |_| args.cloudflared.find().map_err(|missing| anyhow!("{missing}\n{}", missing.remedy()));
    let cloudflared: Option<Cloudflared> = args.port.map(find_cloudflared).transpose()?;
    let cluster = connection.open().await?;
    let account = cluster.username().await?;
    let local = match args.port {
        Some(port) => Some(Local::start(port, &args, &cluster).await?),
        None => None,
    };

    let spec = args.spec(&account, &cluster.namespace, &cluster.class, local.as_ref().map(|local| local.proxy_port));
    let target = format!("{}{}", if local.is_some() { "http://" } else { "" }, list::target(&spec));
    let session = Arc::new(Session::new(account, target, local.as_ref().map(|local| local.traffic.clone()), None));
    // Until here there was nothing to clean up, so a signal could simply end the process.
    let mut signals = Signals::catch()?;
    let screen = Screen::open(&session, args.output, args.verbose);
    if let Some(Local { proxy, .. }) = &local
        && !proxy.is_app_listening().await
    {
        session.warn(format!("Nothing listens on port {} yet. Visitors get a 502 until it does.", proxy.app_port()));
    }

    let lifecycle = Lifecycle { cluster: &cluster, session: &session, cloudflared: cloudflared.as_ref() };
    let outcome = tokio::select! {
        outcome = lifecycle.run(spec) => outcome,
        outcome = obey(&mut signals, &session) => outcome,
    };
    session.link.send_replace(Link::Closing);
    let outcome = outcome.map(|farewell| session.tell(Event::Stopped(farewell)));
    screen.close().await;
    outcome
}

/// The first signal ends the session in good order. The next cuts that short.
async fn obey(signals: &mut Signals, session: &Session) -> Result<Farewell> {
    session.quit.run_until_cancelled(signals.next()).await;
    session.quit.cancel();
    signals.next().await;
    bail!("interrupted again before the cleanup was done; the tunnel ends with its lease at the latest")
}

/// The servers that stand in front of a local port.
struct Local {
    proxy: Arc<Proxy>,
    proxy_port: u16,
    traffic: Arc<Traffic>,
}

impl Local {
    async fn start(app_port: u16, args: &Args, cluster: &Cluster) -> Result<Self> {
        let traffic = Traffic::new(Captures::default());
        let host = args.host_header(&cluster.namespace).map(HeaderValue::try_from).transpose()?;
        let proxy = Proxy::new(app_port, host, traffic.clone());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot start the local proxy")?;
        let proxy_port = listener.local_addr()?.port();
        tokio::spawn(proxy.clone().serve(listener));
        Ok(Self { proxy, proxy_port, traffic })
    }
}
