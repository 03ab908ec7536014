//! nginx, as one process on a loopback port.

use std::{fs, net::Ipv4Addr, time::Duration};

use anyhow::Result;
use tempfile::TempDir;
use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::Process;
use crate::wait;

const START_LIMIT: Duration = Duration::from_secs(30);

/// It ends when this is dropped.
pub struct Nginx {
    child: Child,
    _folder: TempDir,
}

impl Nginx {
    /// Answers every request with `size` bytes from memory.
    pub async fn origin(port: u16, size: usize) -> Result<Self> {
        let body = "x".repeat(size);
        Self::start(port, &format!("server {{ listen 127.0.0.1:{port}; return 200 {body}; }}")).await
    }

    /// Keeps its connections to the origin, and takes further `directives`.
    pub async fn proxy(port: u16, origin: u16, directives: &str) -> Result<Self> {
        let site = format!(
            "upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000000; }}
            server {{
                listen 127.0.0.1:{port};
                location / {{
                    proxy_pass http://origin;
                    proxy_http_version 1.1;
                    proxy_set_header Connection '';
                    {directives}
                }}
            }}"
        );
        Self::start(port, &site).await
    }

    pub fn process(&self) -> Result<Process> {
        Process::of(&self.child)
    }

    async fn start(port: u16, site: &str) -> Result<Self> {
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
        let mut nginx = Command::new("nginx");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let child = nginx.kill_on_drop(true).spawn()?;
        wait::until(START_LIMIT, "nginx", async || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.ok()).await?;
        Ok(Self { child, _folder: folder })
    }
}
