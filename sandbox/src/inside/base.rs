//! The base of a sandbox: its network, its programs, etcd and the API server. These take most of a
//! start's time, so one base serves test after test.

use std::{fs, os::unix::fs::symlink, process};

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

use crate::{
    cluster::{control_plane, etcd::Checkpoint, parts::Parts, pki::Authority, users},
    fixed,
    host::{self, Blueprint},
    layout::Layout,
    node,
};

pub async fn start(blueprint: &Blueprint, layout: &Layout, parts: &Parts) -> Result<()> {
    eprintln!("Starting Kubernetes and a simulated Cloudflare");
    furnish(blueprint, layout)?;
    let authority = Authority::create(layout)?;
    users::write_files(layout, &authority)?;
    let client = users::admin(layout).await?;
    control_plane::start_api_server(layout, parts, &authority, &client).await?;
    node::create_default_storage_class(&client).await
}

/// Undoes what a test has done for each line of standard input, until that closes. Prints a
/// line whenever the base is ready for a test.
pub async fn hold(layout: &Layout) -> Result<()> {
    let checkpoint = Checkpoint::take().await?;
    let kubeconfig = fs::read(layout.kubeconfig())?;
    let mut requests = BufReader::new(stdin()).lines();
    println!("clean");
    while requests.next_line().await?.is_some() {
        checkpoint.restore().await?;
        node::remove_pod_networks().await?;
        layout.remove_files_of_a_test()?;
        fs::write(layout.kubeconfig(), &kubeconfig)?;
        println!("clean");
    }
    Ok(())
}

/// Gives the new namespaces their addresses and files.
fn furnish(Blueprint { kit, tools, .. }: &Blueprint, layout: &Layout) -> Result<()> {
    let command = process::Command::new;
    host::run(command("ip").args(["link", "set", "lo", "up"]))?;
    // On the loopback device, an address makes its whole range local.
    for range in [format!("{}/32", fixed::NODE_IP), format!("{}/16", fixed::GATEWAY.ip())] {
        host::run(command("ip").args(["address", "add", &range, "dev", "lo"]))?;
    }
    fs::write("/proc/sys/net/ipv4/ip_forward", "1").context("cannot route between pods")?;

    host::run(command("mount").args(["-t", "tmpfs", "sandbox"]).arg(&kit.mount_point))?;
    // Only this mount namespace sees it.
    fs::write(layout.file("hosts"), fixed::hosts() + &fs::read_to_string("/etc/hosts")?)?;
    host::run(command("mount").arg("--bind").arg(layout.file("hosts")).arg("/etc/hosts"))?;
    fs::create_dir(layout.logs())?;
    fs::create_dir(layout.bin())?;
    fs::create_dir(layout.tools())?;
    for folder in tools {
        for program in fs::read_dir(folder)? {
            let program = program?;
            let link = layout.tools().join(program.file_name());
            fs::remove_file(&link).ok();
            symlink(program.path(), link)?;
        }
    }
    // Copies, so that a rebuild does not change a running sandbox.
    let binaries = &kit.binaries;
    for (name, source) in
        [("tunnel-operator", &binaries.operator), ("kubectl-tunnel", &binaries.plugin), ("sandbox", &binaries.sandbox)]
    {
        fs::copy(source, layout.bin().join(name)).with_context(|| format!("cannot copy {}", source.display()))?;
    }
    Ok(())
}
