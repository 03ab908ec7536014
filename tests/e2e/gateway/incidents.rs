//! What a team on a shared Gateway, and its admin, can find out when visitors get errors.

use sandbox::test::Output;
use tokio::net::TcpStream;

use super::support::*;
use crate::{
    cli::support::assert_has,
    ingress::support::{NGINX, annotated, get, nginx},
    support::*,
};

/// Those that the chart's alerts and dashboard use.
pub const WATCHED_METRICS: [&str; 5] = [
    "tunnel_router_backend_requests_total",
    "tunnel_router_overloads_total",
    "tunnel_router_request_duration_seconds_bucket",
    "tunnel_router_requests_total",
    "tunnel_router_saturation",
];

/// Gives the context `dev-a` the part of the role `edit` that the plugin uses.
async fn make_dev_a_member(world: &World) {
    world
        .run_kubectl(&["create", "role", "member", "--verb=get,list", "--resource=secrets,httproutes,ingresses"])
        .await;
    world.run_kubectl(&["create", "rolebinding", "member", "--role=member", "--user=dev-a@example.com"]).await;
    world.grant_developer("dev-a@example.com").await;
}

async fn as_dev(world: &World, arguments: &[&str]) -> Output {
    world.run("kubectl-tunnel", &[&["--context=dev-a", "-n", &world.namespace], arguments].concat(), "").await.unwrap()
}

fn at(name: &str) -> String {
    format!("{name}.apps.example.com")
}

#[test]
fn one_explain_by_a_developer_names_each_planted_cause() {
    with_gateways(&[TRUSTED], async |world| {
        let (platform, authority) = (platform(&world).await, Authority::self_signed("secure.internal"));
        tokio::join!(world.app("web"), world.https_app("secure", &authority), world.bare_service("empty"));
        let spec = json!({"selector": {"app": "web"}, "ports": [{"port": 80, "targetPort": 8099}]});
        world.put(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "astray"}, "spec": spec})).await;
        let to = |name: &str, service: &str| route(&platform, name, &at(name), service);
        let mut narrow = to("narrow", "web");
        narrow["spec"]["rules"][0]["matches"] = json!([{"path": {"value": "/api"}}]);
        let closed = annotated(to("closed", "web"), NGINX, &[("auth-type", "digest")]);
        let plain = ["web", "empty", "astray", "secure", "typo"].map(|name| to(name, name));
        for route in plain.into_iter().chain([narrow, closed]) {
            world.put(route).await;
        }
        let other = world.neighbour("other").await;
        other.put(route(&platform, "theirs", &at("theirs"), "hidden")).await;
        make_dev_a_member(&world).await;
        world.reaches(&at("web"), "web").await;
        world.gets(&at("theirs"), 500).await;
        public_because(&world, "closed", "RestrictionNotSupported").await;
        let secure = eventually("the TLS app to start", async || {
            let pod = world.object(&format!("pod/secure-pod-{}", world.namespace)).await?;
            Some(pod["status"]["podIP"].as_str()?.to_owned())
        })
        .await;
        eventually("the TLS app to listen", async || TcpStream::connect((secure.as_str(), 80)).await.ok()).await;

        for (name, statuses, cause) in [
            ("empty", [503; 2], "has no ready pod"),
            ("astray", [502, 503], "nothing listens on"),
            ("secure", [400, 502], "speaks TLS, and is sent plain HTTP"),
            ("narrow", [404; 2], "rule: the router answers 404"),
            ("closed", [404, 503], "auth-type"),
            ("typo", [500; 2], "Service"),
        ] {
            let has_it = async || statuses.contains(&world.visit(&at(name), "/").await.ok()?.status).then_some(());
            eventually(name, has_it).await;
            let explained = as_dev(&world, &["explain", &at(name)]).await;
            println!("{}{}", explained.stdout, explained.stderr);
            assert!(!explained.success, "{explained:?}");
            assert_has(&[explained.stdout, explained.stderr].concat(), cause);
        }
        assert_has(
            &as_dev(&world, &["explain", &format!("https://{}/api/1", at("narrow"))]).await.ok().unwrap(),
            "/api of route narrow",
        );
        let sound: Vec<Value> =
            serde_json::from_str(&as_dev(&world, &["explain", &at("web"), "-o=json"]).await.ok().unwrap()).unwrap();
        let steps: Value = sound.iter().filter(|it| it["result"] == "ok").map(|it| it["check"].clone()).collect();
        assert_eq!(steps, json!(["record", "tunnel", "pods", "login", "rule", "backend", "status"]));
        let theirs = as_dev(&world, &["explain", &at("theirs")]).await;
        assert!(!theirs.success && !theirs.stdout.contains("hidden") && !theirs.stdout.contains("rule"), "{theirs:?}");

        let health = async || {
            once(get(&world, &at("astray"), "/")).await;
            let status = api(&world, "HTTPRoute").get("astray").await.unwrap().data["status"].take();
            condition(&status["parents"][0], "tunnel-operator.dev/BackendsHealthy").clone()
        };
        let failing =
            eventually("the route to say so", async || Some(health().await).filter(|it| it["status"] == "False")).await;
        assert_eq!(failing["reason"], "BackendFailing");
        world
            .run_kubectl(&[
                "patch",
                "service/astray",
                "--type=json",
                r#"-p=[{"op":"remove","path":"/spec/ports/0/targetPort"}]"#,
            ])
            .await;
        eventually("the route to be well again", async || health().await.is_null().then_some(())).await;
    });
}

#[test]
fn each_request_has_a_line_and_a_count_and_a_team_reads_only_its_own() {
    with_gateways(&[TRUSTED, "ingressClass.gateway=platform/shared"], async |world| {
        let (platform, other) = (platform(&world).await, world.neighbour("other").await);
        tokio::join!(world.app("web"), world.bare_service("down"), other.app("wiki"));
        let site = at("site");
        world.put(nginx("site", &site, ("/", "web"), &[])).await;
        world.put(nginx("down", &site, ("/down", "down"), &[])).await;
        world
            .put(nginx(
                "quiet",
                &site,
                ("/quiet", "web"),
                &[("enable-access-log", "false"), ("upstream-vhost", "quiet")],
            ))
            .await;
        other.put(route(&platform, "wiki", &at("wiki"), "wiki")).await;
        make_dev_a_member(&world).await;
        world.reaches(&at("wiki"), "wiki").await;
        answers(get(&world, &site, "/quiet"), 200, "Host: quiet").await;

        answers(get(&world, &site, "/down"), 503, "has no pod").await;
        let address = platform.run_kubectl(&["get", "pods", "-o=jsonpath={..podIP}"]).await;
        let metrics = async || once(world.http.get(format!("http://{address}:2001/metrics"))).await.body;
        let errors_of = |metrics: &str, service: &str| -> usize {
            let labels = format!(r#"code="5xx",namespace="{}",service="{service}""#, world.namespace);
            let series = format!("tunnel_router_backend_requests_total{{{labels}}} ");
            metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
        };
        let earlier_errors = errors_of(&metrics().await, "down");

        const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
        once(get(&world, &site, "/quiet/unseen")).await;
        let traced =
            get(&world, &site, "/cart?token=hunter2").header("traceparent", format!("00-{TRACE}-00f067aa0ba902b7-01"));
        assert_eq!(once(traced.header("cookie", "id=hunter2").bearer_auth("hunter2")).await.status, 200);
        for _ in 0..20 {
            assert_eq!(once(get(&world, &site, "/down/now")).await.status, 503);
        }
        let pod = platform.run_kubectl(&["get", "pods", "-o=jsonpath={..metadata.name}"]).await;
        let output = async || platform.run_kubectl(&["logs", &pod, "-c", "router"]).await;
        let log =
            eventually("every line", async || Some(output().await).filter(|it| it.matches("/down/now").count() == 20))
                .await;
        assert!(!log.contains("hunter2") && !log.contains("unseen"), "{log}");
        let line: Value = serde_json::from_str(log.lines().find(|line| line.contains("/cart")).unwrap()).unwrap();
        println!("{line}");
        let known = ["host", "path", "status", "namespace", "route", "trace_id"].map(|field| &line[field]);
        assert_eq!(json!(known), json!([site, "/cart", 200, world.namespace, "ingress/site", TRACE]));
        assert!(["visitor", "ray_id", "backend", "pod"].iter().all(|field| line[field].is_string()), "{line}");

        let logs = async |hostname: &str| as_dev(&world, &["logs", hostname]).await.stdout;
        let own = eventually("every error", async || {
            Some(logs(&site).await).filter(|it| it.matches("/down/now").count() == 20)
        })
        .await;
        assert!(own.contains("/cart") && !own.contains("wiki"), "{own}");
        assert_eq!(logs(&at("wiki")).await, "");

        let metrics = metrics().await;
        assert_eq!(errors_of(&metrics, "down") - earlier_errors, 20);
        assert!(errors_of(&metrics, "web") < 20);
        for name in WATCHED_METRICS {
            // Only a full router has a series of overloads.
            assert!(metrics.contains(name) || name.contains("overloads"), "{name}");
            assert_has(include_str!("../../../docs/reference/api.md"), name.trim_end_matches("_bucket"));
        }
    });
}
