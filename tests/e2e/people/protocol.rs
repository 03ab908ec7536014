//! rs-tunnel's login protocol through the edge, and all that the login's hostname refuses.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use super::support::*;
use crate::{
    api::client::{Caller, Reply, fields, send, text},
    cli::support::assert_has,
    support::*,
};

async fn post(world: &World, path: &str, body: Value) -> Reply {
    send(world.edge(Method::POST, HOST, path).json(&body)).await
}

async fn call(world: &World, token: &Value, method: Method, path: &str, body: Value) -> Reply {
    send(world.edge(method, HOST, path).bearer_auth(text(token)).json(&body)).await
}

async fn get(world: &World, token: &Value, path: &str) -> Reply {
    send(world.edge(Method::GET, HOST, path).bearer_auth(text(token))).await
}

async fn start(world: &World, email: &str, verifier: &str) -> Value {
    let challenge = BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier));
    post(world, "/v1/auth/slack/start", json!({"email": email, "codeChallenge": challenge})).await.ok()
}

async fn status(world: &World, started: &Value) -> Value {
    post(world, "/v1/auth/slack/status", json!({"state": started["state"]})).await.ok()
}

async fn login_code(world: &World, started: &Value) -> Value {
    eventually("the code", async || status(world, started).await.get("loginCode").cloned()).await
}

async fn log_in(world: &World, email: &str) -> Value {
    let started = start(world, email, email).await;
    submit(world, email, &open(world, email, text(&started["authorizeUrl"])).await).await;
    let exchange = json!({"loginCode": login_code(world, &started).await, "codeVerifier": email});
    post(world, "/v1/auth/exchange", exchange).await.ok()
}

#[test]
fn only_the_person_who_confirms_gets_a_session_and_it_reaches_only_their_own() {
    let values = [AT_HOST, "login.access.emailDomains={example.com}", "requireAccess=true", "maxActiveTunnels=1"];
    isolated(&values, async |world| {
        until_login_is_served(&world).await;
        only_what_a_login_needs_is_published(&world).await;
        let tokens = a_login_is_confirmed_once_by_its_own_person(&world).await;
        a_session_reaches_only_its_own_tunnels(&world, &tokens).await;
        a_token_passes_only_where_it_belongs(&world, &tokens).await;

        post(&world, "/v1/auth/logout", json!({"refreshToken": tokens["refreshToken"]})).await.ok();
        let is_refused =
            async || (get(&world, &tokens["accessToken"], "/v1/tunnels").await.status == 401).then_some(());
        eventually("the session's end", is_refused).await;
        post(&world, "/v1/auth/refresh", tokens).await.fails(401, "INVALID_REFRESH_TOKEN");
        post(&world, "/v1/auth/logout", json!({})).await.ok();

        let flood = async |last| send(visit_with(last, "/v1/auth/slack/start")).await.status;
        let mut statuses = Vec::new();
        for _ in 0..60 {
            statuses.push(flood(OFFICE).await);
        }
        assert_eq!((statuses[0], statuses.contains(&429)), (400, true));
        // Two addresses share a counter once in 4,096 times.
        assert!([flood(8).await, flood(9).await].contains(&400));
    });
}

/// An empty POST from one of the loopback addresses.
fn visit_with(last: u8, path: &str) -> reqwest::RequestBuilder {
    let (client, request) = visit_from(last, HOST, path).build_split();
    let mut request = request.unwrap();
    *request.method_mut() = Method::POST;
    reqwest::RequestBuilder::from_parts(client, request)
}

async fn only_what_a_login_needs_is_published(world: &World) {
    let health = world.visit(HOST, "/healthz").await.unwrap();
    assert_eq!((health.status, health.body.as_str()), (200, r#"{"ok":true}"#));
    assert_has(health.headers["cache-control"].to_str().unwrap(), "no-store");
    assert_eq!(world.visit(HOST, "/login").await.unwrap().status, 302);
    assert_eq!(world.visit_as("eve@example.net", HOST, "/login").await.unwrap().status, 403);
    for path in ["/metrics", "/readyz", "/v1/audit", "/v1/openapi.json"] {
        assert_eq!(world.visit_as(ADA, HOST, path).await.unwrap().status, 404, "{path}");
    }
    for path in ["/v1/keys", "/v1/explain"] {
        assert_eq!(post(world, path, json!({"user": ADA})).await.status, 404, "{path}");
    }
    for path in ["/v1/me", "/v1/install", "/v1/objects", "/v1/objects/a", "/v1/objects/a/b/secret", "/v1/history"] {
        send(world.edge(Method::GET, HOST, path)).await.fails(401, "MISSING_AUTH");
    }

    // A pod in the cluster can reach the port without passing Access.
    let service =
        ["get", "-n", fixed::RELEASE_NAMESPACE, "service/tunnel-operator-login", "-o=jsonpath={.spec.clusterIP}"];
    let page = format!("http://{}:8083/login", world.run_kubectl(&service).await);
    let claimed = world.http.get(&page).header("cf-access-authenticated-user-email", ADA);
    answers(claimed, 403, "has not come through Cloudflare Access").await;
    let parts = [json!({"alg": "RS256", "kid": "sandbox"}), json!({"email": ADA}), json!("signature")];
    let forged = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    answers(world.http.get(&page).header("cf-access-jwt-assertion", forged), 403, "InvalidSignature").await;

    let thief = Tunnel::create_in(
        world,
        fixed::RELEASE_NAMESPACE,
        "other",
        json!({"service": {"name": "tunnel-operator-login"}}),
    );
    thief.await.blocked("NamespaceNotAllowed").await;
}

async fn a_login_is_confirmed_once_by_its_own_person(world: &World) -> Value {
    let weak = json!({"email": ADA, "codeChallenge": "plain-text"});
    post(world, "/v1/auth/slack/start", weak).await.fails(400, "INVALID_INPUT");
    assert_eq!(status(world, &json!({"state": "made-up-state"})).await, json!({"status": "expired"}));
    let started = start(world, "Ada@Example.com", "verifier").await;
    let link = text(&started["authorizeUrl"]);
    let path = link.strip_prefix("https://login.example.com").unwrap();

    let from_elsewhere = once(visit_from(OFFICE, HOST, path).header(fixed::LOGIN_HEADER, ADA)).await;
    assert_has(&from_elsewhere.body, "That is not this browser's address");
    assert_has(from_elsewhere.headers["content-security-policy"].to_str().unwrap(), "frame-ancestors 'none'");
    assert_has(&world.visit_as(BOB, HOST, path).await.unwrap().body, "this login is for ada@example.com");
    let markup = start(world, "<b>@example.com", "other").await;
    let page = world.visit_as(BOB, HOST, &format!("/login?state={}", text(&markup["state"]))).await.unwrap();
    assert_has(&page.body, "&lt;b&gt;@example.com");

    // Neither opening the link nor another site's form confirms it.
    let action = open(world, ADA, link).await;
    assert_eq!(submit(world, ADA, path).await.status, 400);
    assert_eq!(submit(world, ADA, &path.replace("state=", "confirmation=")).await.status, 400);
    assert_eq!(submit(world, BOB, &action).await.status, 403);
    assert_eq!(status(world, &started).await, json!({"status": "pending"}));
    assert_eq!(submit(world, ADA, &action).await.status, 200);
    assert_has(&submit(world, ADA, &action).await.body, "confirmed already");

    let code = login_code(world, &started).await;
    let exchange = async |code: &Value, verifier| {
        post(world, "/v1/auth/exchange", json!({"loginCode": code, "codeVerifier": verifier})).await
    };
    exchange(&started["state"], "verifier").await.fails(400, "INVALID_LOGIN_CODE");
    exchange(&code, "a guess").await.fails(400, "INVALID_CODE_VERIFIER");
    let tokens = exchange(&code, "verifier").await.ok();
    exchange(&code, "verifier").await.fails(400, "LOGIN_CODE_USED");
    assert_eq!(fields(&tokens), "accessToken expiresInSec profile refreshToken");
    assert_eq!(tokens["profile"], json!({"email": ADA, "slackUserId": "", "slackTeamId": ""}));
    post(world, "/v1/auth/refresh", json!({"refreshToken": tokens["refreshToken"]})).await.ok()
}

async fn a_session_reaches_only_its_own_tunnels(world: &World, tokens: &Value) {
    let (ada, bob) = (&tokens["accessToken"], &log_in(world, BOB).await["accessToken"]);
    let create = async |body| call(world, ada, Method::POST, "/v1/tunnels", body).await;
    let with_login = |slug: &str| json!({"port": 3000, "requestedSlug": slug, "access": {"emails": [ADA]}});
    assert_has(text(&create(json!({"port": 3000})).await.fails(403, "FORBIDDEN")["message"]), "requires a login");
    let made = create(with_login("ada")).await.ok();
    create(with_login("more")).await.fails(429, "TUNNEL_QUOTA_EXCEEDED");
    let heartbeat = format!("/v1/tunnels/{}/heartbeat", text(&made["tunnelId"]));
    call(world, &made["tunnelRunToken"], Method::POST, &heartbeat, json!({})).await.ok();

    let objects = get(world, ada, "/v1/objects").await.ok();
    let object = objects.as_array().unwrap().iter().find(|it| it["metadata"]["uid"] == made["tunnelId"]).unwrap();
    let path = format!("/v1/objects/{}/{}", text(&object["metadata"]["name"]), text(&made["tunnelId"]));
    assert_eq!(fields(&get(world, ada, &format!("{path}/secret")).await.ok()["data"]), "runToken token");
    for (method, path) in [
        (Method::GET, format!("{path}/secret")),
        (Method::POST, format!("{path}/heartbeat")),
        (Method::DELETE, path),
        (Method::POST, heartbeat),
        (Method::DELETE, "/v1/tunnels/ada".into()),
        (Method::GET, format!("/v1/tunnels/{}/requests", text(&made["tunnelId"]))),
    ] {
        call(world, bob, method, &path, json!({})).await.fails(404, "TUNNEL_NOT_FOUND");
    }
    get(world, bob, "/v1/tunnels?namespace=default").await.fails(403, "FORBIDDEN");

    // A cluster user of the same name is someone else.
    let cluster_users = Tunnel::create_in(world, "default", "theirs", local_spec(BOB, "theirs")).await;
    cluster_users.blocked("AccessRequired").await;
    assert_eq!(get(world, bob, "/v1/history").await.ok(), json!([]));
    get(world, bob, "/v1/objects/theirs").await.fails(404, "TUNNEL_NOT_FOUND");

    let object = |number: usize, spec: Value| json!({"name": format!("up-{number}"), "spec": spec});
    let of_service = json!({"owner": "login:bob@example.com", "service": {"name": "kubernetes"}});
    call(world, bob, Method::POST, "/v1/objects", object(0, of_service)).await.fails(403, "FORBIDDEN");
    let mut last = 200;
    for number in 0..12 {
        let spec = json!({"owner": "login:bob@example.com", "local": {"port": 1}});
        last = call(world, bob, Method::POST, "/v1/objects", object(number, spec)).await.status;
    }
    assert_eq!(last, 429, "refused Tunnels cannot pile up");
}

async fn a_token_passes_only_where_it_belongs(world: &World, tokens: &Value) {
    get(world, &json!(world.token_of("admin").unwrap()), "/v1/tunnels").await.fails(401, "INVALID_TOKEN");
    get(world, &tokens["refreshToken"], "/v1/tunnels").await.fails(401, "INVALID_TOKEN");
    let as_refresh_token = json!({"refreshToken": tokens["accessToken"]});
    post(world, "/v1/auth/refresh", as_refresh_token).await.fails(401, "INVALID_REFRESH_TOKEN");
    let in_cluster = Caller::with_token(world, text(&tokens["accessToken"]));
    in_cluster.get("/tunnels").await.fails(401, "INVALID_TOKEN");
    let elsewhere = in_cluster.post("/auth/slack/start", json!({})).await.fails(400, "LOGIN_NOT_SUPPORTED");
    assert_has(text(&elsewhere["message"]), "https://login.example.com");

    let admin = Caller::admin(world);
    let made = admin.post("/tunnels", json!({"port": 1, "access": {"emails": [ADA]}})).await.ok();
    let heartbeat = format!("/v1/tunnels/{}/heartbeat", text(&made["tunnelId"]));
    call(world, &made["tunnelRunToken"], Method::POST, &heartbeat, json!({})).await.fails(404, "TUNNEL_NOT_FOUND");
}

#[test]
fn the_chart_publishes_nothing_unless_it_is_told_where_and_for_whom() {
    let services = |flags: &[&str]| chart::of_kind(&chart::template(flags), "Service").len();
    let (at_host, for_all) = (format!("--set={AT_HOST}"), "--set=login.access.emailDomains={example.com}");
    assert_eq!((services(&[]), services(&[&at_host, for_all])), (1, 2));
    assert_has(&chart::template(&[&at_host]).stderr, "needs login.access");
    assert_has(&chart::template(&[&at_host, for_all, "--set=login.port=8080"]).stderr, "must differ");
    assert_has(&chart::template(&[&at_host, for_all, "--set=login.username=all"]).stderr, "username");
}
