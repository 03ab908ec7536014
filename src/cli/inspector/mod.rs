//! The inspector: a page on 127.0.0.1 that shows captured requests and replays them.

mod api;
mod content;
mod curl;
mod filter;
mod guard;
mod owner;
mod replay;
mod tunnels;
mod view;

use std::{io, net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result};
use axum::{Router, middleware, routing::get};
use http::header::CONTENT_TYPE;
use rustix::process::{Uid, geteuid};
use tokio::net::TcpListener;

use super::{proxy::Proxy, session::Session};

/// How many ports are tried, from the first upwards.
const PORTS_TO_TRY: usize = 100;
/// Browsers refuse to open this port, which belongs to NFS.
const BLOCKED_PORT: u16 = 4045;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [Asset; 10] = [
    Asset { path: "/", content_type: "text/html; charset=utf-8", text: include_str!("page/index.html") },
    Asset { path: "/style.css", content_type: "text/css; charset=utf-8", text: include_str!("page/style.css") },
    Asset { path: "/icon.svg", content_type: "image/svg+xml", text: include_str!("page/icon.svg") },
    Asset { path: "/main.js", content_type: SCRIPT, text: include_str!("page/main.js") },
    Asset { path: "/api.js", content_type: SCRIPT, text: include_str!("page/api.js") },
    Asset { path: "/body.js", content_type: SCRIPT, text: include_str!("page/body.js") },
    Asset { path: "/detail.js", content_type: SCRIPT, text: include_str!("page/detail.js") },
    Asset { path: "/dom.js", content_type: SCRIPT, text: include_str!("page/dom.js") },
    Asset { path: "/patch.js", content_type: SCRIPT, text: include_str!("page/patch.js") },
    Asset { path: "/editor.js", content_type: SCRIPT, text: include_str!("page/editor.js") },
];

/// A file of the page, built into the binary.
struct Asset {
    path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

pub struct Inspector {
    listener: TcpListener,
    port: u16,
    /// The only user who may read the captures. None if every user of the machine may.
    owner: Option<Uid>,
}

impl Inspector {
    /// Binds the first free port from `first`. An app's port is skipped, or the tunnel would publish the captures.
    pub async fn bind(first: u16, app_ports: &[u16], is_shared: bool) -> Result<Self> {
        for port in
            (first..=u16::MAX).take(PORTS_TO_TRY).filter(|port| !app_ports.contains(port) && *port != BLOCKED_PORT)
        {
            match TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => {
                    let listener = bound.with_context(|| format!("the inspector cannot listen on port {port}"))?;
                    return Ok(Self { listener, port, owner: (!is_shared).then(geteuid) });
                }
            }
        }
        anyhow::bail!("the inspector finds no free port from {first}: use --inspect-port or --no-inspect")
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub async fn serve(self, session: Arc<Session>, proxy: Arc<Proxy>) -> io::Result<()> {
        let mut page = Router::new();
        for Asset { path, content_type, text } in ASSETS {
            page = page.route(path, get(async move || ([(CONTENT_TYPE, content_type)], text)));
        }
        let site = page
            .nest("/api", api::routes(session, proxy, self.owner))
            .layer(middleware::from_fn(guard::only_this_site));
        axum::serve(self.listener, site.into_make_service_with_connect_info::<owner::Caller>()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn it_never_takes_a_port_that_browsers_refuse() {
        assert!(Inspector::bind(4045, &[], false).await.unwrap().port > 4045);
    }
}
