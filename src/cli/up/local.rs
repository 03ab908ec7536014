//! The servers that `up` runs for local apps: the proxy and the inspector.

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result};
use tokio::net::TcpListener;

use super::{Args, options::Options};
use crate::cli::{
    forwarding::Forward,
    inspector::Inspector,
    proxy::{App, Proxy},
    session::Session,
    traffic::{Captures, Traffic},
};

pub struct Local {
    /// Each app, after the index of its hostname in `Options::hosts`.
    apps: Vec<(usize, App)>,
    /// One listener for each hostname, so that routing never depends on a visitor's Host header.
    listeners: Vec<TcpListener>,
    /// The port of each listener.
    pub proxy_ports: Vec<u16>,
    inspector: Option<Inspector>,
}

impl Local {
    pub async fn bind(options: &Options, args: &Args) -> Result<Self> {
        let (mut apps, mut listeners, mut proxy_ports) = (Vec::new(), Vec::new(), Vec::new());
        for (index, host) in options.hosts.iter().enumerate() {
            for settings in &host.apps {
                apps.push((index, App::new(settings.clone()).await?));
            }
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot start the local proxy")?;
            proxy_ports.push(listener.local_addr()?.port());
            listeners.push(listener);
        }
        let app_ports: Vec<u16> = apps.iter().filter_map(|(_, app)| app.settings.target.port_number()).collect();
        let inspector = if args.no_inspect {
            None
        } else {
            Some(Inspector::bind(args.inspect_port, &app_ports, args.inspect_shared).await?)
        };
        Ok(Self { apps, listeners, proxy_ports, inspector })
    }

    pub fn is_remote(&self) -> bool {
        self.apps.iter().any(|(_, app)| app.is_remote())
    }

    /// Builds the session. Its forwards are in the order of `apps`, so one index serves both.
    pub fn session(&self, options: &Options, username: String) -> Session {
        let forward = |(host, app): &(usize, App)| Forward {
            name: app.settings.name.as_str().into(),
            site: options.hosts[*host].name.clone(),
            path: app.settings.path.clone(),
            target: app.settings.target.to_string(),
            scheme: app.settings.target.scheme(),
            port: app.settings.target.port_number(),
            protection: app.settings.guard.as_ref().map(ToString::to_string),
            is_down: false.into(),
        };
        let captures = if self.inspector.is_some() { Captures::enabled() } else { Captures::default() };
        let inspector = self.inspector.as_ref().map(Inspector::url);
        Session::new(username, self.apps.iter().map(forward).collect(), Some(Traffic::new(captures)), inspector)
    }

    /// Starts the proxy and the inspector, which run until the process exits.
    pub fn serve(self, session: &Arc<Session>) {
        let Some(traffic) = session.traffic.clone() else { return };
        let proxy = Proxy::new(self.apps, session.clone(), traffic);
        if let Some(inspector) = self.inspector {
            tokio::spawn(inspector.serve(session.clone(), proxy.clone()));
        }
        for (host, listener) in self.listeners.into_iter().enumerate() {
            tokio::spawn(proxy.clone().serve(host, listener));
        }
        tokio::spawn(proxy.watch_apps());
    }
}
