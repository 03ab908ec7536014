//! The inspector: a page on 127.0.0.1 that shows captured requests and replays them.

mod api;
mod curl;
mod decode;
mod filter;
mod guard;
mod replay;
mod tunnels;
mod view;

use std::{io, net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result};
use axum::{Router, middleware, routing::get};
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;

use super::{proxy::Proxy, session::Session};

/// How many ports are tried, from the first upwards.
const PORTS: usize = 100;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const PAGE: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/body.js", SCRIPT, include_str!("page/body.js")),
    ("/detail.js", SCRIPT, include_str!("page/detail.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/editor.js", SCRIPT, include_str!("page/editor.js")),
];

pub struct Inspector {
    listener: TcpListener,
    port: u16,
}

impl Inspector {
    /// Takes the first free port from `first`. Never an app's: the tunnel would publish the captures.
    pub async fn bind(first: u16, app_ports: &[u16]) -> Result<Self> {
        for port in (first..=u16::MAX).take(PORTS).filter(|port| !app_ports.contains(port)) {
            match TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => {
                    let listener = bound.with_context(|| format!("the inspector cannot listen on port {port}"))?;
                    return Ok(Self { listener, port });
                }
            }
        }
        anyhow::bail!("the inspector finds no free port from {first}: use --inspect-port or --no-inspect")
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub async fn serve(self, session: Arc<Session>, proxy: Arc<Proxy>) -> io::Result<()> {
        let page = PAGE.into_iter().fold(Router::new(), |page, (path, kind, text)| {
            page.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)))
        });
        let site = page.nest("/api", api::routes(session, proxy)).layer(middleware::from_fn(guard::only_this_site));
        axum::serve(self.listener, site).await
    }
}
