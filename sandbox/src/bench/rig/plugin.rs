//! A running `kubectl tunnel up`, with its statistics, inspector and telemetry on as they are by default.

use std::process::Stdio;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::{DEVELOPER, Process, Rig};

pub struct Plugin {
    child: Child,
    pub proxy_port: u16,
}

impl Plugin {
    pub async fn up(Rig { world, tunnels, .. }: &Rig, app_port: u16) -> Result<Self> {
        let mut child = Command::new("kubectl-tunnel")
            .args(["up", "--context", DEVELOPER, "--namespace", &world.namespace, "--port", &app_port.to_string()])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        let proxy_port = tokio::select! {
            port = tunnels.proxy_port() => port?,
            status = child.wait() => bail!("the plugin ended: {}", status?),
        };
        Ok(Self { child, proxy_port })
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
