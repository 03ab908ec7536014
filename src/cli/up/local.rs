//! The servers that stand beside local apps: the proxy and the inspector.

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result};
use tokio::net::TcpListener;

use super::{Args, wish::Wish};
use crate::cli::{
    forwarding::Forward,
    inspector::Inspector,
    proxy::{App, Proxy},
    session::Session,
    traffic::{Captures, Traffic},
};

pub struct Local {
    /// Each with the index of its site.
    apps: Vec<(usize, App)>,
    /// One for each site, so that no Host header chooses among them.
    listeners: Vec<TcpListener>,
    pub ports: Vec<u16>,
    inspector: Option<Inspector>,
}

impl Local {
    pub async fn bind(wish: &Wish, args: &Args) -> Result<Self> {
        let (mut apps, mut listeners, mut ports) = (Vec::new(), Vec::new(), Vec::new());
        for (index, site) in wish.sites.iter().enumerate() {
            for settings in &site.apps {
                apps.push((index, App::new(settings.clone()).await?));
            }
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot start the local proxy")?;
            ports.push(listener.local_addr()?.port());
            listeners.push(listener);
        }
        let taken: Vec<u16> = apps.iter().filter_map(|(_, app)| app.settings.target.port_number()).collect();
        let inspector = if args.no_inspect {
            None
        } else {
            Some(Inspector::bind(args.inspect_port, &taken, args.inspect_shared).await?)
        };
        Ok(Self { apps, listeners, ports, inspector })
    }

    pub fn is_remote(&self) -> bool {
        self.apps.iter().any(|(_, app)| app.is_remote())
    }

    /// Its forwards are in the order of the apps.
    pub fn session(&self, wish: &Wish, username: String) -> Session {
        let forward = |(site, app): &(usize, App)| Forward {
            name: app.settings.name.as_str().into(),
            site: wish.sites[*site].name.clone(),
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

    /// Starts both, for as long as the process lives.
    pub fn serve(self, session: &Arc<Session>) {
        let Some(traffic) = session.traffic.clone() else { return };
        let proxy = Proxy::new(self.apps, session.clone(), traffic);
        if let Some(inspector) = self.inspector {
            tokio::spawn(inspector.serve(session.clone(), proxy.clone()));
        }
        for (site, listener) in self.listeners.into_iter().enumerate() {
            tokio::spawn(proxy.clone().serve(site, listener));
        }
        tokio::spawn(proxy.watch_apps());
    }
}
