//! One of everything that a user can have, made under an earlier release.

use std::path::PathBuf;

use tokio::{process::Command, task::JoinSet};

use crate::{
    api::client::{Caller, Made, base_url, batch, text},
    cli::support::{App, Developer, Running},
    ingress::support::{NGINX, annotated},
    support::*,
};

/// Short, so that a lease that the upgrade neglects has lapsed by the end of the test.
pub const LEASE_SECONDS: u64 = 12;
pub const CHART_VALUES: [&str; 6] = [
    "leaseTimeoutSec=12",
    "driftIntervalSec=3",
    "sweep.graceSec=3",
    "domains[0].name=example.org",
    "domains[1].name=pr.example.com",
    "domains[1].namespaces={shop}",
];
const VISITOR: &str = "visitor@example.com";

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
        let token = world.click(Method::POST, "/accounts/{account}/access/service_tokens", json!({"name": "ci"})).await;

        let generated = apply_tunnels(&world, text(&token["id"])).await;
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

        let get = |hostname: &str, path| world.edge(Method::GET, hostname, path);
        let as_visitor = |hostname| get(hostname, "/").header(fixed::LOGIN_HEADER, VISITOR);
        let as_machine = (get("staging.example.com", "/"))
            .header("CF-Access-Client-Id", text(&token["client_id"]))
            .header("CF-Access-Client-Secret", text(&token["client_secret"]));
        let expectations = [
            (get("shop.example.com", "/"), 200, "Hostname: web-"),
            (get("shop.example.com", "/api/orders"), 200, "Hostname: api-"),
            (get("shop.example.com", "/health"), 200, "Hostname: api-"),
            (get("shop.example.com", "/missing"), 503, ""),
            (get("example.org", "/"), 200, "Host: api.internal"),
            (get("any.pr.example.com", "/"), 200, "Hostname: web-"),
            (get(&generated, "/"), 200, "Hostname: web-"),
            (get("secure.example.com", "/"), 200, "HTTP/2.0"),
            (get("preview.example.com", "/"), 200, "Hostname: web-"),
            (get("borrowed.example.com", "/"), 200, "Hostname: web-"),
            (get("laptop.example.com", "/"), 200, App::GREETING),
            (as_visitor("staging.example.com"), 200, "Hostname: web-"),
            (as_machine, 200, "Hostname: web-"),
            (get("staging.example.com", "/"), 302, ""),
            (as_visitor("blog.example.com"), 200, "Hostname: web-"),
            (get("blog.example.com", "/"), 302, ""),
            (get("blog.example.com", "/docs/a").header(fixed::LOGIN_HEADER, VISITOR), 200, "GET /docs/a "),
            (get("blog.example.com", "/admin").header(fixed::LOGIN_HEADER, VISITOR), 503, ""),
        ];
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

/// Returns the hostname that one of them was given.
async fn apply_tunnels(world: &World, service_token: &str) -> String {
    tokio::join!(world.app("web"), world.app("api"));
    let authority = Authority::new("private");
    let (certificate, key) = authority.issue("secure.internal");
    let data = json!({"ca.crt": authority.pem(), "tls.crt": certificate, "tls.key": key});
    world.put_secret("secure-tls", data).await;
    for example in ["https-origin", "ingress"] {
        let manifest = release().join(format!("source/examples/{example}.yaml"));
        world.run_kubectl(&["apply", "-f", manifest.to_str().unwrap()]).await;
    }
    let withheld = ingress("withheld", "blog.example.com", &[("/admin", "api")]);
    world.put(annotated(withheld, NGINX, &[("auth-url", "https://sso.example.com")])).await;
    // The release ignores both annotations, and so must the next one until it is told otherwise.
    let rewritten =
        annotated(ingress("docs", "blog.example.com", &[("/docs", "api")]), NGINX, &[("rewrite-target", "/")]);
    world.put(annotated(rewritten, "example.net", &[("team", "shop")])).await;
    let of_ingresses = Tunnel::named(world, &world.namespace, "ingress");
    eventually("the Ingresses' Tunnel", async || of_ingresses.get().await).await;
    of_ingresses.edit(json!({"access": {"emails": [VISITOR]}})).await;

    let (web, api) = (json!({"name": "web"}), json!({"name": "api", "port": "http"}));
    let routes = json!([
        {"path": "/api", "service": api},
        {"path": "/health", "pathType": "Exact", "service": {"name": "api", "port": 80}},
        {"path": "/missing", "service": {"name": "missing"}},
        {"hostname": "example.org", "service": api, "origin": {"hostHeader": "api.internal"}},
        {"hostname": "*.pr.example.com", "service": web},
        {"slug": "raw", "service": {"name": "web", "scheme": "tcp"}},
    ]);
    let connector = json!({"replicas": 2, "protocol": "http2", "resources": {"requests": {"cpu": "10m"}}});
    Tunnel::create(world, "shop", json!({"slug": "shop", "service": web, "routes": routes, "connector": connector}))
        .await;
    let access =
        json!({"emailDomains": ["example.com"], "emails": ["guest@example.org"], "serviceTokens": [service_token]});
    Tunnel::create(world, "staging", json!({"slug": "staging", "service": web, "access": access})).await.ready().await;

    Tunnel::create(world, "waiting", json!({"slug": "staging", "service": web})).await.blocked("SlugConflict").await;
    world.foreign_record("foreign.example.com").await;
    Tunnel::create(world, "failed", local_spec("someone", "foreign")).await.blocked("DnsConflict").await;
    let generated = Tunnel::create(world, "generated", json!({"service": web})).await;
    generated.ready().await;
    generated.hostname().await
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
