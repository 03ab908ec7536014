//! A pod's network: a namespace of its own, joined to the node's by a veth pair.

use std::{net::Ipv4Addr, process::Stdio};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
};

use crate::fixed::NODE_IP;

/// These two mark what pods add to the node's network: their devices, and their addresses on loopback.
const DEVICE_GROUP: u8 = 7;
const ADDRESS_LABEL: &str = "lo:pod";

/// The namespace and its devices go when this is dropped.
pub struct Network {
    pub address: Ipv4Addr,
    /// The process that keeps the namespace. None for a pod on the node's own network.
    holder: Option<Child>,
}

impl Network {
    pub async fn own(address: Ipv4Addr) -> Result<Self> {
        let mut unshare = Command::new("unshare");
        let script = "echo; exec cat";
        unshare.args(["--net", "sh", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        let mut holder = unshare.kill_on_drop(true).spawn()?;
        holder.stdout.as_mut().context("no standard output")?.read_u8().await.context("no network namespace")?;
        let (pid, device) =
            (holder.id().context("the namespace is gone")?, format!("pod{}", address.to_bits() & 0xffff));
        let network = Self { address, holder: Some(holder) };

        let outside = format!(
            "link add {device} group {DEVICE_GROUP} type veth peer name eth0 netns {pid}\nlink set {device} up\n\
             route add {address} dev {device} src {NODE_IP}\n"
        );
        configure(Command::new("ip"), &outside).await?;
        // There is no default route, so a call to the internet fails at once.
        let inside = format!(
            "link set lo up\naddress add {address}/32 dev eth0\nlink set eth0 up\n\
             route add 10.0.0.0/8 via {NODE_IP} dev eth0 onlink\n"
        );
        configure(network.command("ip"), &inside).await?;
        Ok(network)
    }

    /// For a pod that must reach what listens on the node's loopback.
    pub async fn of_the_node(address: Ipv4Addr) -> Result<Self> {
        configure(Command::new("ip"), &format!("address add {address}/32 dev lo label {ADDRESS_LABEL}\n")).await?;
        Ok(Self { address, holder: None })
    }

    pub fn is_the_nodes(&self) -> bool {
        self.holder.is_none()
    }

    /// Runs a program in this network.
    pub fn command(&self, program: &str) -> Command {
        let Some(pid) = self.holder.as_ref().and_then(Child::id) else { return Command::new(program) };
        let mut nsenter = Command::new("nsenter");
        nsenter.args([&format!("--net=/proc/{pid}/ns/net"), program]);
        nsenter
    }

    pub fn has_listener(&self) -> bool {
        let pid = self.holder.as_ref().and_then(Child::id).unwrap_or(1);
        let sockets = ["tcp", "tcp6"].map(|table| std::fs::read_to_string(format!("/proc/{pid}/net/{table}")));
        // 0A is LISTEN.
        sockets.iter().flatten().any(|sockets| sockets.contains(":0000 0A "))
    }
}

/// For a node whose pods were killed. The kernel would free their devices only some time later.
pub async fn remove_all() -> Result<()> {
    // Deleting an empty group is an error, hence the spare device.
    let lines = format!(
        "link add spare group {DEVICE_GROUP} type veth\nlink delete group {DEVICE_GROUP}\n\
         address flush dev lo label {ADDRESS_LABEL}\n"
    );
    configure(Command::new("ip"), &lines).await
}

async fn configure(mut ip: Command, lines: &str) -> Result<()> {
    let mut child = ip.args(["-batch", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    child.stdin.take().context("no standard input")?.write_all(lines.as_bytes()).await?;
    let output = child.wait_with_output().await?;
    ensure!(output.status.success(), "ip failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
