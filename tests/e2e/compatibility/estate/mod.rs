//! One of everything that a user can have, made under an earlier release.

mod gateway;
mod ingresses;
mod tunnels;

use std::path::PathBuf;

use reqwest::RequestBuilder;
use tokio::{process::Command, task::JoinSet};

pub use self::{
    gateway::HELD,
    tunnels::{HANDED_OVER, assert_old_record_is_back},
};
use crate::{
    api::client::{Caller, Made, base_url, batch},
    cli::support::{App, Developer, Running},
    support::*,
};

/// Short, so that a lease that the upgrade neglects has lapsed by the end of the test.
pub const LEASE_SECONDS: u64 = 12;
pub const CHART_VALUES: [&str; 8] = [
    "leaseTimeoutSec=12",
    "driftIntervalSec=3",
    "sweep.graceSec=3",
    "connector.drainSec=3",
    "domains[0].name=example.org",
    "domains[1].name=pr.example.com,domains[1].namespaces={shop}",
    "domains[2].name=apps.example.com,domains[2].gateways={platform}",
    "handOver[0].hostname=moved.example.com,handOver[0].namespaces={shop}",
];
const VISITOR: &str = "visitor@example.com";

/// A visitor's request, the status that it must get, and a part of the body.
type Expectation = (RequestBuilder, u16, &'static str);

pub struct Estate {
    /// In the namespace that has the Services.
    pub world: World,
    pub developer: Developer,
    /// The earlier release's `up`, of a local port and of a Service.
    pub ups: [Running; 2],
    /// Made through the HTTP API, and held by its run token.
    pub made: Made,
    pub traffic: Traffic,
    pub heartbeats: [JoinSet<()>; 2],
}

impl Estate {
    /// Returns with steady visitors at every hostname.
    pub async fn build(outside: &World) -> Self {
        let world = outside.neighbour("shop").await;
        let developer = Developer::new(&world).await;
        let app = App::start();
        let authority = Authority::new("private");
        tokio::join!(world.app("web"), world.app("api"), world.https_app("secure", &authority));
        world.trust(&authority.pem()).await;

        let mut expectations = tunnels::create(&world).await;
        expectations.extend(ingresses::create(&world).await);
        expectations.extend(gateway::create(&world).await);
        let preview = json!({"slug": "preview", "service": {"name": "web"}, "lease": {}, "ttl": "1h"});
        let preview = Tunnel::create(&world, "preview", preview).await;
        let heartbeats = preview.keep_alive();
        let ups = [format!("--port {} --url laptop --no-inspect", app.port), "--service web:80 --url borrowed".into()]
            .map(|flags| released_plugin(&developer, &format!("up {flags}")));
        let made = make_history(&world).await;
        let heartbeats = [heartbeats, keep_alive(&made)];
        for up in &ups {
            up.prints("https://").await;
        }

        expectations.extend([
            (get(&world, "preview.example.com"), 200, "Hostname: web-"),
            (get(&world, "borrowed.example.com"), 200, "Hostname: web-"),
            (get(&world, "laptop.example.com"), 200, App::GREETING),
        ]);
        for (request, status, part) in &expectations {
            answers(request.try_clone().unwrap(), *status, part).await;
        }
        eventually("the tcp route", async || get_over_tcp("raw.example.com", "Host: inner").await).await;

        let mut traffic = Traffic::default();
        for (request, status, part) in expectations {
            traffic.expect(request, status, part);
        }
        traffic.repeat("tcp".into(), async || {
            get_over_tcp("raw.example.com", "Host: inner").await.map(drop).ok_or("cut".into())
        });
        Self { world, developer, ups, made, traffic, heartbeats }
    }
}

pub fn released_plugin(developer: &Developer, arguments: &str) -> Running {
    let mut plugin = Command::new(release().join("kubectl-tunnel"));
    Running::start(plugin.args(arguments.split(' ')).env("KUBECONFIG", developer.kubeconfig()))
}

fn release() -> PathBuf {
    std::env::var("SANDBOX_RELEASE").unwrap().into()
}

/// Applies one of the examples as the release had it.
async fn apply_example(world: &World, name: &str) {
    let manifest = release().join(format!("source/examples/{name}.yaml"));
    world.run_kubectl(&["apply", "-f", manifest.to_str().unwrap()]).await;
}

/// An address is `HOSTNAME` or `HOSTNAME/PATH`.
fn get(world: &World, address: &str) -> RequestBuilder {
    let (hostname, path) = address.split_once('/').unwrap_or((address, ""));
    world.edge(Method::GET, hostname, &format!("/{path}"))
}

fn get_logged_in(world: &World, address: &str) -> RequestBuilder {
    get(world, address).header(fixed::LOGIN_HEADER, VISITOR)
}

/// Leaves a tunnel that was stopped, one that lapsed and one that lives, each with telemetry.
async fn make_history(world: &World) -> Made {
    let admin = Caller::admin(world);
    let make = async |slug| {
        let made = admin.create(slug).await;
        made.runner.upload(&made.id, batch(["/before", "/the-upgrade"])).await.ok();
        made
    };
    make("stopped").await;
    admin.delete("/tunnels/stopped").await.ok();
    make("lapsed").await;
    eventually("a lapse", async || admin.column("/history", "status").await.eq(&["stopped"; 2]).then_some(())).await;
    make("made").await
}

/// As rs-tunnel's client does, it goes on after a heartbeat that fails.
fn keep_alive(made: &Made) -> JoinSet<()> {
    let url = format!("{}/v1/tunnels/{}/heartbeat", base_url(), made.id);
    let heartbeat = reqwest::Client::new().post(url).bearer_auth(&made.runner.token).timeout(seconds(2));
    JoinSet::from_iter([async move {
        loop {
            heartbeat.try_clone().unwrap().send().await.ok();
            tokio::time::sleep(seconds(1)).await;
        }
    }])
}
