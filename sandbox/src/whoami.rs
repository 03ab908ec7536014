//! Stands in for the image `traefik/whoami`: it answers with its name and the request.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use axum::{Router, body::Bytes, extract::State, http::request::Parts};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::net;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, env = "WHOAMI_PORT_NUMBER", default_value_t = 80)]
    port: u16,
    #[arg(long, env = "WHOAMI_NAME")]
    name: Option<String>,
    #[arg(long, requires = "key")]
    cert: Option<PathBuf>,
    #[arg(long, requires = "cert")]
    key: Option<PathBuf>,
    #[arg(long, env = "HOSTNAME")]
    hostname: String,
    #[arg(long, env = "POD_IP")]
    address: IpAddr,
}

pub async fn serve(options: Options) -> Result<()> {
    let name = options.name.map(|name| format!("Name: {name}\n")).unwrap_or_default();
    let greeting = format!("{name}Hostname: {}\nIP: {}\n", options.hostname, options.address);
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, options.port)).await?;
    let Some((cert, key)) = options.cert.zip(options.key) else {
        return Ok(axum::serve(listener, app(greeting)).await?);
    };
    let mut config = net::tls_acceptor(&fs::read(cert)?, &fs::read(key)?)?.config().as_ref().clone();
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let tls = TlsAcceptor::from(Arc::new(config));
    loop {
        let (socket, _) = listener.accept().await?;
        tokio::spawn(serve_tls(socket, tls.clone(), greeting.clone()));
    }
}

fn app(greeting: String) -> Router {
    Router::new().fallback(echo).with_state(greeting)
}

async fn serve_tls(socket: TcpStream, tls: TlsAcceptor, greeting: String) -> Result<()> {
    let (stream, service) = (TokioIo::new(tls.accept(socket).await?), TowerToHyperService::new(app(greeting)));
    auto::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await.map_err(anyhow::Error::from_boxed)
}

async fn echo(State(mut text): State<String>, request: Parts, body: Bytes) -> String {
    let wait = request.uri.query().and_then(|query| query.strip_prefix("wait=")?.strip_suffix('s')?.parse().ok());
    if let Some(seconds) = wait {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
    }
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    text += &format!("{} {target} {:?}\r\n", request.method, request.version);
    for (name, value) in &request.headers {
        text += &format!("{}: {}\r\n", title_case(name.as_str()), String::from_utf8_lossy(value.as_bytes()));
    }
    text + "\r\n" + &String::from_utf8_lossy(&body)
}

/// `user-agent` as Go writes it: `User-Agent`.
fn title_case(name: &str) -> String {
    let capitalize = |word: &str| word[..1].to_uppercase() + &word[1..];
    name.split_inclusive('-').map(capitalize).collect()
}
