//! A laptop with no kubeconfig, and its owner's browser.

use std::fs;

use regex::Regex;
use sandbox::test::Visit;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
    process::Command,
};
use tokio_rustls::TlsAcceptor;

use crate::{
    cli::support::{App, Running, assert_has},
    support::*,
};

pub const HOST: &str = "login.example.com";
pub const ADA: &str = "ada@example.com";
pub const BOB: &str = "bob@example.com";
pub const AT_HOST: &str = "login.hostname=login.example.com";

pub async fn until_login_is_served(world: &World) {
    let is_served = async || world.visit_as(ADA, HOST, "/login").await.ok().filter(|visit| visit.status == 400);
    eventually("the login page", is_served).await;
}

/// Opens a link, and gives the path that its form posts to.
pub async fn open(world: &World, email: &str, link: &str) -> String {
    let page = world.visit_as(email, HOST, link.strip_prefix(&format!("https://{HOST}")).unwrap()).await.unwrap();
    assert_eq!(page.status, 200, "{}", page.body);
    Regex::new(r#"action="([^"]+)""#).unwrap().captures(&page.body).unwrap()[1].into()
}

pub async fn submit(world: &World, email: &str, action: &str) -> Visit {
    once(world.edge(Method::POST, HOST, action).header(fixed::LOGIN_HEADER, email)).await
}

pub struct Laptop {
    world: World,
    pub home: TempDir,
    proxy: String,
}

impl Laptop {
    pub async fn new(world: &World) -> Self {
        let (home, authority) = (TempDir::new().unwrap(), Authority::new("the edge"));
        let sandbox_authority = fs::read_to_string(std::env::var("SSL_CERT_FILE").unwrap()).unwrap();
        fs::write(home.path().join("roots.pem"), authority.pem() + &sandbox_authority).unwrap();
        Self { world: world.clone(), home, proxy: https_to_edge(&authority).await }
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_remove("KUBECONFIG").env_remove("XDG_CONFIG_HOME").env("HOME", self.home.path());
        command.env("HTTPS_PROXY", &self.proxy).env("SSL_CERT_FILE", self.home.path().join("roots.pem"));
        command.env_remove("NO_PROXY").env_remove("no_proxy").current_dir(self.home.path());
        command
    }

    pub fn start(&self, arguments: &str) -> Running {
        Running::start(self.command(env!("CARGO_BIN_EXE_kubectl-tunnel")).args(arguments.split_whitespace()))
    }

    pub async fn run(&self, arguments: &str) -> String {
        self.start(arguments).output().await
    }

    pub async fn refused(&self, arguments: &str) -> String {
        self.start(arguments).fails().await
    }

    pub async fn log_in(&self, email: &str) {
        self.finish_login(self.start(&format!("login {HOST}")), email).await;
    }

    /// Does in the browser what a running `login` asks for.
    pub async fn finish_login(&self, mut login: Running, email: &str) {
        login.says("?state=").await;
        let link = login.stderr().lines().find(|line| line.starts_with("https://")).unwrap().to_owned();
        let done = submit(&self.world, email, &open(&self.world, email, &link).await).await;
        assert_has(&done.body, &format!("You are logged in as {email}"));
        login.succeeds().await;
        assert_has(&login.stdout(), &format!("Logged in as {email} until "));
    }

    pub async fn up(&self, app: &App, slug: &str) -> Running {
        let up = self.start(&format!("up {} --url {slug}", app.port));
        up.prints(&format!("https://{slug}.example.com")).await;
        up
    }
}

/// The simulated edge speaks plain HTTP to visitors. This proxy puts TLS in front of it, for the login's hostname alone.
async fn https_to_edge(authority: &Authority) -> String {
    let (certificate, key) = authority.issue(HOST);
    let (tls, listener) = (TlsAcceptor::from(tls_config(&certificate, &key)), TcpListener::bind("127.0.0.1:0").await);
    let listener = listener.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, tls.clone()));
        }
    });
    url
}

async fn relay(client: TcpStream, tls: TlsAcceptor) -> std::io::Result<()> {
    let (mut client, mut head) = (BufReader::new(client), String::new());
    while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await? > 0 {}
    if head.starts_with(&format!("CONNECT {HOST}:443 ")) {
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
        copy_bidirectional(&mut tls.accept(client).await?, &mut connect_to_edge().await?).await?;
    }
    Ok(())
}
