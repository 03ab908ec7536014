//! From empty namespaces to a running sandbox.

use std::{
    fs,
    os::unix::fs::symlink,
    process,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tokio::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use crate::{
    Settings,
    cloudflare::Cloudflare,
    cluster::{chart, control_plane, gateway::Gateway, parts::Parts, pki::Authority, users},
    control_server::Controls,
    environment::{Environment, environment},
    fixed,
    host::{self, Blueprint, Kit},
    intercept::Interceptor,
    layout::Layout,
    node::{self, Processes},
    setup::{GatewayApi, Install},
    wait,
};

/// Gives the new namespaces their addresses and files.
pub fn furnish(Blueprint { kit, tools, release, gateway_crds, .. }: &Blueprint) -> Result<Layout> {
    let command = process::Command::new;
    host::run(command("ip").args(["link", "set", "lo", "up"]))?;
    // On the loopback device, an address makes its whole range local.
    for range in [format!("{}/32", fixed::NODE_IP), format!("{}/16", fixed::GATEWAY.ip())] {
        host::run(command("ip").args(["address", "add", &range, "dev", "lo"]))?;
    }
    fs::write("/proc/sys/net/ipv4/ip_forward", "1").context("cannot route between pods")?;

    host::run(command("mount").args(["-t", "tmpfs", "sandbox"]).arg(&kit.mount_point))?;
    let layout = Layout::new(kit.mount_point.clone());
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
    if let Some(folder) = gateway_crds {
        symlink(folder, layout.gateway_crds())?;
    }
    if let Some(release) = release {
        symlink(release, layout.release())?;
    }
    // Copies, so that a rebuild does not change a running sandbox.
    let binaries = &kit.binaries;
    for (name, source) in
        [("tunnel-operator", &binaries.operator), ("kubectl-tunnel", &binaries.plugin), ("sandbox", &binaries.sandbox)]
    {
        fs::copy(source, layout.bin().join(name)).with_context(|| format!("cannot copy {}", source.display()))?;
    }
    Ok(layout)
}

/// Starts every part, and returns once the operator, if there is one, is ready.
pub async fn start(Blueprint { kit, setup, .. }: &Blueprint, layout: &Layout, parts: &Parts) -> Result<Environment> {
    let began = Instant::now();
    eprintln!("Starting Kubernetes and a simulated Cloudflare");
    let authority = Authority::create(layout)?;
    let kubeconfig = users::write_files(layout, &authority)?;
    let client = users::client(kubeconfig, "admin", "default").await?;
    control_plane::start_api_server(layout, parts, &authority, &client).await?;

    let processes = Arc::new(Processes::default());
    let interceptor = Arc::new(Interceptor::new(processes.clone()));
    let cloudflare = Cloudflare::default();
    let takes_inline_policies = matches!(setup.install, Install::Release(_));
    cloudflare.configure(Settings { takes_inline_policies, ..Settings::default() });
    parts.spawn("the name server", cloudflare.clone().serve_dns());
    let api = interceptor.clone().before_cloudflare(cloudflare.router());
    parts.serve("Cloudflare's API", TcpListener::bind(fixed::CLOUDFLARE).await?, api);
    start_edge(kit, parts, &authority).await?;

    let gateway = Gateway::new(&authority)?;
    parts.spawn("the gateway", gateway.clone().serve(interceptor.clone()));
    parts.spawn("the node", node::run(client.clone(), layout.clone(), processes.clone(), cloudflare.clone()));
    let controls = Controls { cloudflare, gateway, interceptor, processes, layout: layout.clone() };
    parts.serve("the controls", TcpListener::bind(fixed::CONTROL).await?, controls.router());
    parts.spawn("the node's logs", node::serve_logs(layout.clone(), authority.server("kubelet", &[])?));
    if setup.gateway_api == GatewayApi::Installed {
        chart::install_gateway_api(layout).await?;
    }
    if setup.install == Install::Nothing {
        control_plane::start_controllers(layout, parts)?;
        return Ok(environment(layout, None));
    }

    eprintln!("Installing the chart");
    chart::install(layout, &kit.repository, setup).await?;
    // After the chart's CRD: the garbage collector looks for new kinds only every 30 seconds.
    control_plane::start_controllers(layout, parts)?;
    let api_url = chart::wait_until_ready(&client).await?;
    eprintln!("The operator is ready, after {:.1} s", began.elapsed().as_secs_f32());
    Ok(environment(layout, Some(api_url)))
}

async fn start_edge(kit: &Kit, parts: &Parts, authority: &Authority) -> Result<()> {
    let identity = authority.server("edge", &["h2.cftunnel.com", fixed::ACCESS_DOMAIN])?;
    let mut edge = Command::new(&kit.edge);
    edge.arg(format!("-api=http://{}/edge", fixed::CLOUDFLARE))
        .arg(format!("-cert={}", identity.certificate.display()))
        .arg(format!("-key={}", identity.key.display()))
        .arg(format!("-team-domain={}", fixed::ACCESS_DOMAIN))
        .arg(format!("-team={}", fixed::ACCESS))
        .arg(format!("-connectors={}", fixed::EDGE_FOR_CONNECTORS))
        .arg(format!("-visitors={}", fixed::EDGE_FOR_VISITORS));
    parts.start("edge", edge)?;
    let listening = async || TcpStream::connect(fixed::EDGE_FOR_VISITORS).await.ok().map(drop);
    wait::until(Duration::from_secs(60), "the edge", listening).await
}
