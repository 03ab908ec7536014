//! The router's speed with 1,000 hostnames: against nginx, and as a step behind cloudflared.

use std::net::SocketAddrV4;

use anyhow::{Context, Result};
use reqwest::Method;
use serde_json::json;

use crate::{
    World,
    bench::{
        Rig, Row, duel,
        figure::{Figure, memory, time},
        rig::{Gateway, Nginx, Process, first_page, names, wrk::Target},
        samples::Samples,
    },
    fixed,
};

const HOSTS: usize = 1000;
/// The endpoints of the app.
const PORTS: [u16; 3] = [80, 81, 82];
const APP: SocketAddrV4 = SocketAddrV4::new(fixed::NODE_IP, PORTS[0]);
/// The one that cloudflared sends to.
const ROUTER: u16 = 2002;
const NGINX: u16 = 3001;
/// What each route does. The log is unbuffered, as ingress-nginx has it, and in nginx's shorter default format.
const SAME_WORK: &str = "proxy_set_header Host $host; proxy_set_header X-Edition 0; access_log access.log;";
const STRAIGHT: &str = "straight.example.com";

pub async fn measure(Rig { world, operator, .. }: &Rig) -> Result<Vec<Row>> {
    let _app = Nginx::origin(&PORTS, 1024).await?;
    expose_app(world).await?;
    let (gateway, routes) = (Gateway::open(world).await?, names("app", HOSTS));
    gateway.router()?.until_at_rest().await?;
    let at_rest = Row::peak("Router's memory at rest, with one route", gateway.router()?.resident()?, 10.0);
    let private = Row::new("… of which not the program's file, which pods share", memory(gateway.router()?.private()?));
    gateway.add(&routes).await?;
    operator.process()?.until_at_rest().await?;

    eprintln!("Against nginx");
    let (router, hostnames) = (gateway.router()?, Vec::from_iter(routes.iter().map(|it| Gateway::hostname(it))));
    let endpoints = PORTS.map(|port| SocketAddrV4::new(fixed::NODE_IP, port));
    let nginx = Nginx::router(router, NGINX, &endpoints, &hostnames, SAME_WORK).await?;
    let at = |port: u16| Target { beside: router, port, hostnames: &hostnames };
    let what = "Router, requests a second with 1,000 hosts, 3 endpoints and the access log";
    let rows = duel::with_nginx(what, (at(ROUTER), router), (at(NGINX), nginx.process()?)).await?;
    Ok([at_rest, private].into_iter().chain(rows).chain(behind_cloudflared(world, router, &hostnames).await?).collect())
}

async fn expose_app(world: &World) -> Result<()> {
    let service = json!({
        "apiVersion": "v1", "kind": "Service", "metadata": {"name": "web"},
        "spec": {"clusterIP": "None", "ports": [{"port": APP.port()}]},
    });
    let slices = PORTS.map(|port| {
        json!({
            "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice",
            "metadata": {"name": format!("web-{port}"), "labels": {"kubernetes.io/service-name": "web"}},
            "addressType": "IPv4", "endpoints": [{"addresses": [APP.ip()]}], "ports": [{"port": port}],
        })
    });
    let items: Vec<_> = [service].into_iter().chain(slices).collect();
    world.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string()).await?.ok().map(drop)
}

/// Every Tunnel to a Service has a router, so this one's rules are replaced with one that goes round it.
async fn serve_with_cloudflared_alone(world: &World) -> Result<()> {
    let tunnel = json!({
        "apiVersion": "tunnel-operator.dev/v1alpha1", "kind": "Tunnel", "metadata": {"name": "straight"},
        "spec": {"hostname": STRAIGHT, "service": {"name": "web"}},
    });
    world.apply(&tunnel.to_string()).await?.ok()?;
    world.kubectl(&["wait", "tunnel/straight", "--for=condition=Ready"]).await?.ok()?;
    let id = world.kubectl(&["get", "tunnel/straight", "-o=jsonpath={.status.tunnelId}"]).await?.ok()?;
    let rules = json!({"config": {"ingress": [{"service": format!("http://{APP}")}]}});
    let path = format!("/accounts/{{account}}/cfd_tunnel/{id}/configurations");
    world.dashboard(Method::PUT, &path).json(&rules).send().await?.error_for_status()?;
    first_page(world, STRAIGHT).await
}

async fn behind_cloudflared(world: &World, router: Process, hostnames: &[String]) -> Result<[Row; 2]> {
    eprintln!("Behind cloudflared");
    serve_with_cloudflared_alone(world).await?;

    let (edge, straight) = (Target::port(fixed::EDGE_FOR_VISITORS.port()), [STRAIGHT.into()]);
    let cloudflared = router.neighbour("cloudflared").context("the Gateway's cloudflared is not running")?;
    let both = async |_| {
        let (theirs, (routed, ours)) = cloudflared.cpu_time_during(Target { hostnames, ..edge }.cost(router)).await?;
        let direct = Target { hostnames: &straight, ..edge }.load().await?;
        Ok(([routed.per_second, direct.per_second], [ours, theirs / routed.requests.max(1)]))
    };
    let rounds = Samples::take(duel::ROUNDS, both).await?;
    let [rate, their_rate] = [0, 1].map(|who| rounds.median_of(|round| round.0[who]));
    let [cpu_time, their_cpu_time] = [0, 1].map(|who| rounds.median_of(|round| round.1[who]));
    Ok([
        Row::new("Through cloudflared and the router, requests a second", Figure::new(rate, 0, ""))
            .baseline(format!("cloudflared alone: {their_rate:.0}"))
            .ratio_at_least(rate / their_rate, 0.9),
        Row::new("… router's CPU time for each", time(cpu_time))
            .baseline(format!("cloudflared's: {}", time(their_cpu_time))),
    ])
}
