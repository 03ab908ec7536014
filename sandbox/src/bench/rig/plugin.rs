//! A running `kubectl tunnel up`, with its statistics, inspector and telemetry on as they are by default.

use std::{
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::timeout,
};

use super::{DEVELOPER, PATIENCE, Process, Rig, first_page};

pub struct Plugin {
    child: Child,
    pub proxy_port: u16,
}

impl Plugin {
    pub async fn up(rig: &Rig, app_port: u16) -> Result<Self> {
        let mut child = command(rig, app_port).stdout(Stdio::null()).spawn()?;
        let proxy_port = tokio::select! {
            port = rig.tunnels.proxy_port() => port?,
            status = child.wait() => bail!("the plugin ended: {}", status?),
        };
        Ok(Self { child, proxy_port })
    }

    /// Says how long a developer waits for the page at the URL that is printed.
    pub async fn time_first_page(rig: &Rig, app_port: u16) -> Result<Duration> {
        let began = Instant::now();
        let mut child = command(rig, app_port).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("it has no stdout")?).lines();
        let url = timeout(PATIENCE, lines.next_line()).await??.context("the plugin printed no URL")?;
        first_page(&rig.world, url.trim_start_matches("https://")).await?;
        let waited = began.elapsed();
        Self { child, proxy_port: 0 }.stop().await.map(|()| waited)
    }

    pub fn process(&self) -> Result<Process> {
        Process::of(&self.child)
    }

    /// As Ctrl-C does, so that its Tunnel goes too.
    pub async fn stop(mut self) -> Result<()> {
        let pid = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)).context("the plugin has ended")?;
        kill_process(pid, Signal::INT)?;
        self.child.wait().await?;
        Ok(())
    }
}

fn command(Rig { world, .. }: &Rig, app_port: u16) -> Command {
    let mut command = Command::new("kubectl-tunnel");
    command.args(["up", "--context", DEVELOPER, "--namespace", &world.namespace, "--port", &app_port.to_string()]);
    command.stdin(Stdio::null()).kill_on_drop(true);
    command
}
