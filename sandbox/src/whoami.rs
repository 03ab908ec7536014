//! Stands in for the image `traefik/whoami`: it answers with its name and the request.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use anyhow::Result;
use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{Request, Response, request::Parts},
};
use h2::{RecvStream, server::SendResponse};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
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
    #[arg(long, env = "HOST")]
    address: IpAddr,
}

pub async fn serve(options: Options) -> Result<()> {
    let name = options.name.map(|name| format!("Name: {name}\n")).unwrap_or_default();
    let greeting = format!("{name}Hostname: {}\nIP: {}\n", options.hostname, options.address);
    let listener = TcpListener::bind(SocketAddr::new(options.address, options.port)).await?;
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

/// HTTP/2 comes from h2 itself: hyper's feature would be turned on for the product too.
async fn serve_tls(socket: TcpStream, tls: TlsAcceptor, greeting: String) -> Result<()> {
    let stream = tls.accept(socket).await?;
    if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
        let service = TowerToHyperService::new(app(greeting));
        return Ok(http1::Builder::new().serve_connection(TokioIo::new(stream), service).await?);
    }
    let mut connection = h2::server::handshake(stream).await?;
    while let Some((request, reply)) = connection.accept().await.transpose()? {
        tokio::spawn(echo_http2(greeting.clone(), request, reply));
    }
    Ok(())
}

/// The body must fit in one window of 64 KiB.
async fn echo_http2(greeting: String, request: Request<RecvStream>, mut reply: SendResponse<Bytes>) -> Result<()> {
    let ((request, mut chunks), mut body) = (request.into_parts(), Vec::new());
    while let Some(chunk) = chunks.data().await {
        body.extend(chunk?);
    }
    let text = echo(State(greeting), request, body.into()).await;
    Ok(reply.send_response(Response::new(()), false)?.send_data(text.into(), true)?)
}

async fn echo(State(mut text): State<String>, request: Parts, body: Bytes) -> String {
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
