//! A throwaway PostgreSQL server on the loopback address.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{host, layout, wait};

const LIMIT: Duration = Duration::from_secs(60);
const SETTINGS: [&str; 5] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "dynamic_shared_memory_type=mmap",
    "shared_buffers=16MB",
    "fsync=off",
];

/// It stops, and its files go, when this is dropped.
pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    port: u16,
    server: Option<Child>,
}

impl Postgres {
    /// The chart value that leads the operator to [`Postgres::for_the_operator`].
    pub const CHART_VALUE: &str = "database.url=postgres://postgres:sandbox-password@127.0.0.1:5432/postgres";

    /// For a sandbox that was started with [`Postgres::CHART_VALUE`].
    pub async fn for_the_operator() -> Result<Self> {
        Self::create(5432).await
    }

    /// For a test that runs outside any sandbox.
    pub async fn on_a_free_port() -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        Self::create(port).await
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    async fn create(port: u16) -> Result<Self> {
        let programs = programs().context("cannot find PostgreSQL's initdb: install the package postgresql")?;
        let mut postgres = Self { programs, folder: TempDir::new()?, port, server: None };
        let options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"];
        host::run(postgres.unprivileged("initdb").args(options).stdout(Stdio::null()))?;
        postgres.start().await?;
        Ok(postgres)
    }

    /// Starts it again after [`Postgres::stop`], with the data that it had.
    pub async fn start(&mut self) -> Result<()> {
        let (log, port) = (self.folder.path().join("log"), self.port.to_string());
        let mut server = self.unprivileged("postgres");
        server.args(["-p", &port]).args(SETTINGS.iter().flat_map(|setting| ["-c", setting]));
        self.server = Some(server.stdout(Stdio::null()).stderr(File::create(&log)?).spawn()?);

        let mut probe = tokio::process::Command::new(self.programs.join("pg_isready"));
        probe.args(["--quiet", "--host=127.0.0.1", "--username=postgres", "--port", &port]);
        let ready = wait::until(LIMIT, "PostgreSQL", async || probe.status().await.ok()?.success().then_some(()));
        ready.await.with_context(|| layout::tail(&log))
    }

    /// Cuts every connection, and returns once it has ended.
    pub fn stop(&mut self) -> Result<()> {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), Signal::INT)?;
            server.wait()?;
        }
        Ok(())
    }

    /// PostgreSQL refuses to run as root, which everyone in a sandbox is.
    fn unprivileged(&self, program: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-user=65534", "--map-group=65534"]).arg(self.programs.join(program));
        command.env("PGDATA", self.folder.path().join("data")).current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop().ok();
    }
}

/// Debian keeps them off the PATH.
fn programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = versions.map(|version| version.path().join("bin")).chain(std::env::split_paths(&path));
    folders.find(|folder| Path::is_file(&folder.join("initdb")))
}
