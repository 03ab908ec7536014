//! Stands in for the image `traefik/whoami`: it answers with its name and the request.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use anyhow::Result;
use axum::{Router, body::Bytes, extract::State, http::request::Parts};
use tokio::net::TcpListener;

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
    let app = Router::new().fallback(echo).with_state(greeting);
    let listener = TcpListener::bind(SocketAddr::new(options.address, options.port)).await?;
    let Some((cert, key)) = options.cert.zip(options.key) else {
        return Ok(axum::serve(listener, app).await?);
    };
    let tls = net::tls_acceptor(&fs::read(cert)?, &fs::read(key)?)?;
    loop {
        let (socket, _) = listener.accept().await?;
        tokio::spawn(net::serve_tls(socket, tls.clone(), app.clone()));
    }
}

async fn echo(State(mut text): State<String>, request: Parts, body: Bytes) -> String {
    text += &format!("{} {} {:?}\r\n", request.method, request.uri, request.version);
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
