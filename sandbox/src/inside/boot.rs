//! All of a sandbox that runs on its base: Cloudflare, the node, the controllers and the chart.

use std::{os::unix::fs::symlink, sync::Arc, time::Duration};

use anyhow::Result;
use tokio::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use crate::{
    cloudflare::Cloudflare,
    cluster::{chart, control_plane, gateway::Gateway, parts::Parts, pki::Authority, users},
    control_server::Controls,
    environment::{Environment, environment},
    fixed,
    host::{Blueprint, Kit},
    intercept::Interceptor,
    layout::Layout,
    node::{self, Processes},
    setup::{GatewayApi, Install},
    wait,
};

/// Starts every part, and returns once the operator, if there is one, is ready.
pub async fn start(blueprint: &Blueprint, layout: &Layout, parts: &Parts) -> Result<Environment> {
    let Blueprint { kit, setup, .. } = blueprint;
    link_optional_folders(blueprint, layout)?;
    let (authority, client) = (Authority::open(layout)?, users::admin(layout).await?);

    let processes = Arc::new(Processes::default());
    let interceptor = Arc::new(Interceptor::new(processes.clone()));
    let cloudflare = Cloudflare::default();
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
    if matches!(setup.gateway_api, GatewayApi::Installed | GatewayApi::Experimental) {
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
    Ok(environment(layout, Some(api_url)))
}

fn link_optional_folders(Blueprint { gateway_crds, release, image, .. }: &Blueprint, layout: &Layout) -> Result<()> {
    for (folder, link) in [(gateway_crds, layout.gateway_crds()), (release, layout.release()), (image, layout.image())]
    {
        if let Some(folder) = folder {
            symlink(folder, link)?;
        }
    }
    Ok(())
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
