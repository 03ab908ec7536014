//! nginx, as one process.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddrV4},
    time::Duration,
};

use anyhow::Result;
use tempfile::TempDir;
use tokio::process::Child;

use super::Process;
use crate::wait;

const START_LIMIT: Duration = Duration::from_secs(30);
const PASS_ON: &str = "proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';";

/// It ends when this is dropped.
pub struct Nginx {
    child: Child,
    _folder: TempDir,
}

impl Nginx {
    /// Answers every request with `size` bytes from memory, at each of the node's addresses.
    pub async fn origin(ports: &[u16], size: usize) -> Result<Self> {
        let (body, last) = ("x".repeat(size), ports.last().copied().unwrap_or_default());
        let listens: String = ports.iter().map(|port| format!("listen {port}; ")).collect();
        Self::start(Process::own(), last, &format!("server {{ {listens} return 200 {body}; }}")).await
    }

    /// Keeps its connections to the origin, and takes further `directives`.
    pub async fn proxy(port: u16, origin: u16, directives: &str) -> Result<Self> {
        let server = format!("server {{ listen 127.0.0.1:{port}; location / {{ {PASS_ON} {directives} }} }}");
        Self::start(Process::own(), port, &(upstream(&[SocketAddrV4::new(Ipv4Addr::LOCALHOST, origin)]) + &server))
            .await
    }

    /// The same in another process's network, with a server for each hostname.
    pub async fn router(
        beside: Process,
        port: u16,
        endpoints: &[SocketAddrV4],
        hostnames: &[String],
        directives: &str,
    ) -> Result<Self> {
        let server = |name: &String| {
            format!("server {{ listen 127.0.0.1:{port}; server_name {name}; location / {{ {PASS_ON} {directives} }} }}")
        };
        let servers: String = hostnames.iter().map(server).collect();
        Self::start(beside, port, &format!("server_names_hash_max_size 16384; {}{servers}", upstream(endpoints))).await
    }

    pub fn process(&self) -> Result<Process> {
        Process::of(&self.child)
    }

    async fn start(beside: Process, port: u16, site: &str) -> Result<Self> {
        let folder = TempDir::new()?;
        let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let spools = spools.map(|kind| format!("{kind}_temp_path {kind};")).concat();
        // The sandbox has no user but root.
        let configuration = format!(
            "daemon off; master_process off; user root; pid nginx.pid;
            events {{}}
            http {{ access_log off; keepalive_requests 1000000000; {spools} {site} }}"
        );
        fs::write(folder.path().join("nginx.conf"), configuration)?;
        let mut nginx = beside.command("nginx");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let child = nginx.kill_on_drop(true).spawn()?;
        wait::until(START_LIMIT, "nginx", async || beside.listens_on(port).then_some(())).await?;
        Ok(Self { child, _folder: folder })
    }
}

fn upstream(endpoints: &[SocketAddrV4]) -> String {
    let servers: String = endpoints.iter().map(|endpoint| format!("server {endpoint}; ")).collect();
    format!("upstream origin {{ {servers} keepalive 128; keepalive_requests 1000000000; }}")
}
