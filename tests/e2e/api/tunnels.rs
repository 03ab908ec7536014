//! Creating, listing, renewing and stopping.

use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::{SubsecRound, Utc};
use futures::future::join_all;
use sandbox::Phantom;

use super::client::*;
use crate::{cli::support::App, support::*};

#[test]
fn a_tunnel_lives_and_ends_in_the_shapes_that_rs_tunnel_reads() {
    shared(async |world| {
        let (dev, app, slug) = (Caller::developer(&world, "dev").await, App::start(), &world.namespace);
        let host = format!("{slug}.example.com");
        let made = dev.post("/tunnels", json!({"port": app.port, "requestedSlug": format!(" {slug} ")})).await.ok();
        assert_eq!(
            fields(&made),
            "cloudflaredToken heartbeatIntervalSec hostname leaseTimeoutSec tunnelId tunnelRunToken"
        );
        assert_eq!(
            [&made["hostname"], &made["heartbeatIntervalSec"], &made["leaseTimeoutSec"]],
            [&json!(host), &json!(20), &json!(60)]
        );
        let id = text(&made["tunnelId"]).parse::<uuid::Uuid>().unwrap().to_string();

        let mut cloudflared = tokio::process::Command::new("cloudflared");
        cloudflared.args(["tunnel", "--no-autoupdate", "run"]).env("TUNNEL_TOKEN", text(&made["cloudflaredToken"]));
        let mut cloudflared = cloudflared.kill_on_drop(true).spawn().unwrap();
        assert_eq!(eventually("the page", async || world.page(&host).await).await, App::GREETING);
        cloudflared.kill().await.unwrap();

        let runner = Caller::with_token(&world, text(&made["tunnelRunToken"]));
        let before = Utc::now().trunc_subsecs(3);
        for (caller, id) in [(&runner, &id), (&runner, slug), (&dev, &host), (&dev, &id.to_uppercase())] {
            let renewed = caller.heartbeat(id).await.ok();
            assert_eq!((fields(&renewed).as_str(), &renewed["ok"]), ("expiresAt ok", &json!(true)));
            assert!((before..=Utc::now()).contains(&(time(&renewed["expiresAt"]) - seconds(60))));
        }
        let listed = eventually("the heartbeat to be listed", async || {
            Some(dev.get("/tunnels").await.ok()[0].take())
                .filter(|row| time(&row["lease"]["lastHeartbeatAt"]) >= before)
        })
        .await;
        assert_eq!(fields(&listed), "createdAt hostname id lastError lease requestedPort slug status stoppedAt");
        assert_eq!(fields(&listed["lease"]), "expiresAt lastHeartbeatAt");
        assert_eq!([&listed["id"], &listed["slug"], &listed["status"]], [&json!(id), &json!(slug), &json!("active")]);
        assert_eq!(listed["requestedPort"], app.port);

        assert_eq!(dev.delete(&format!("/tunnels/{host}")).await.ok(), json!({"ok": true}));
        assert!(world.cloudflare().await.record(&host).is_none());
        dev.delete(&format!("/tunnels/{id}")).await.fails(404, "TUNNEL_NOT_FOUND");
        runner.heartbeat(&id).await.fails(404, "TUNNEL_NOT_FOUND");
        assert_eq!(dev.get("/tunnels").await.ok(), json!([]));
        let stopped =
            eventually("its history", async || dev.get("/tunnels?includeInactive=true").await.ok().get(0).cloned())
                .await;
        assert_eq!(
            (fields(&stopped), &stopped["status"], &stopped["lease"]),
            (fields(&listed), &json!("stopped"), &Value::Null)
        );
        assert!(time(&stopped["stoppedAt"]) >= before);

        let trail = format!("/audit?tunnelId={id}");
        dev.get(&trail).await.fails(403, "FORBIDDEN");
        let rows = Caller::admin(&world).get(&trail).await.ok();
        assert_eq!(
            [&rows[0]["event"], &rows[1]["event"], &rows[2]],
            [&json!("tunnel.created"), &json!("tunnel.stopped"), &Value::Null]
        );
        assert_eq!([&rows[1]["owner"], &rows[1]["slug"], &rows[1]["reason"]], [&dev.name, slug, "user_requested"]);
        assert!(rows[1]["durationSeconds"].is_u64());

        let log = world.operator_log().await;
        assert!(
            [&dev.token, &runner.token, text(&made["cloudflaredToken"])].iter().all(|secret| !log.contains(secret))
        );
    });
}

#[test]
fn bad_requests_are_refused_by_name() {
    shared(async |world| {
        let dev = Caller::developer(&world, "dev").await;
        for port in [json!(0), json!(65536), json!(-1), json!(80.5)] {
            dev.post("/tunnels", json!({"port": port})).await.fails(400, "INVALID_PORT");
        }
        for slug in ["My-App", "-a", "a.b", &"a".repeat(33)] {
            dev.try_create(slug).await.fails(400, "INVALID_SLUG");
        }
        let error = dev.post("/tunnels", json!({"port": "80"})).await.fails(400, "INVALID_INPUT");
        assert_eq!(fields(&error["details"]["fieldErrors"]), "port");
        for body in ["", "{}", "[80, null]", r#"{"port": 80"#, r#"{"port": 80} x"#] {
            let error = send(dev.request(Method::POST, "/tunnels").body(body)).await.fails(400, "INVALID_INPUT");
            assert!(error["details"]["formErrors"][0].is_string(), "{error}");
        }
        send(dev.request(Method::POST, "/tunnels").body(vec![b' '; (1 << 20) + 1]))
            .await
            .fails(413, "PAYLOAD_TOO_LARGE");
        for blank in ["/tunnels/", "/tunnels/%20"] {
            dev.delete(blank).await.fails(400, "INVALID_TUNNEL_ID");
        }
        dev.delete("/tunnels/telemetry").await.fails(404, "TUNNEL_NOT_FOUND");
        assert_eq!(dev.get("/tunnels?includeInactive=1").await.ok(), json!([]));

        let nobody = Caller::with_token(&world, "");
        let login = nobody.post("/auth/slack/start", json!({})).await.fails(400, "LOGIN_NOT_SUPPORTED");
        assert!(text(&login["message"]).contains("Kubernetes token"));
        for unknown in [nobody.get("/nothing").await, nobody.delete("/tunnels").await] {
            assert_eq!((unknown.status, fields(&unknown.body).as_str()), (404, "error message statusCode"));
        }
    });
}

#[test]
fn every_documented_route_but_one_needs_a_good_token() {
    shared(async |world| {
        let (nobody, wrong) = (Caller::with_token(&world, ""), Caller::with_token(&world, "wrong"));
        let document = nobody.get("/openapi.json").await.ok();
        let routes = document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/v1/keys");
        let routes: Vec<_> =
            routes.flat_map(|(path, item)| item.as_object().unwrap().keys().map(move |verb| (verb, path))).collect();
        assert_eq!(routes.len(), 13);
        for (verb, path) in routes {
            let (method, path) =
                (verb.to_uppercase().parse::<Method>().unwrap(), path["/v1".len()..].replace("{id}", "app"));
            send(nobody.request(method.clone(), &path)).await.fails(401, "MISSING_AUTH");
            send(wrong.request(method, &path)).await.fails(401, "INVALID_TOKEN");
        }

        let stranger = Caller::stranger(&world, "stranger").await;
        stranger.try_create("").await.fails(403, "FORBIDDEN");
        stranger.get("/tunnels").await.fails(403, "FORBIDDEN");
        // Owning a Tunnel is not enough: the caller's own rights must allow it too.
        Tunnel::create(&world, "app", local_spec(&stranger.name, &world.namespace)).await.ready().await;
        stranger.heartbeat(&world.namespace).await.fails(403, "FORBIDDEN");
        stranger.delete(&format!("/tunnels/{}", world.namespace)).await.fails(403, "FORBIDDEN");
        stranger.get(&format!("/tunnels/{}/requests", world.namespace)).await.fails(403, "FORBIDDEN");
        stranger.grant(&world.namespace).await;
        assert_eq!(stranger.column("/tunnels", "slug").await, [json!(world.namespace)]);
        stranger.delete(&format!("/tunnels/{}", world.namespace)).await.ok();
    });
}

#[test]
fn one_user_gets_nowhere_with_anothers_tunnel() {
    shared(async |world| {
        let (ada, bob, slug) =
            (Caller::developer(&world, "ada").await, Caller::developer(&world, "bob").await, &world.namespace);
        let (hers, his) = (ada.create(slug).await, bob.create("").await);
        hers.runner.upload(&hers.id, batch(["/private"])).await.ok();
        let attempts = async || {
            for id in [&hers.id, slug, text(&hers.reply["hostname"])] {
                bob.heartbeat(id).await.fails(404, "TUNNEL_NOT_FOUND");
                bob.upload(id, batch(["/"])).await.fails(404, "TUNNEL_NOT_FOUND");
                bob.delete(&format!("/tunnels/{id}")).await.fails(404, "TUNNEL_NOT_FOUND");
                bob.get(&format!("/tunnels/{id}/requests?namespace=default")).await.fails(404, "TUNNEL_NOT_FOUND");
                bob.get(&format!("/tunnels/{id}/metrics?{EVER}")).await.fails(404, "TUNNEL_NOT_FOUND");
                his.runner.heartbeat(id).await.fails(403, "FORBIDDEN");
                his.runner.upload(id, batch(["/"])).await.fails(403, "FORBIDDEN");
            }
            assert_eq!(bob.column("/history", "id").await, [json!(his.id)]);
            assert_eq!(bob.get("/tunnels/telemetry").await.ok(), json!([]));
        };
        attempts().await;

        let spliced = Caller::with_token(&world, &his.runner.token.replace(&his.id, &hers.id));
        spliced.heartbeat(&hers.id).await.fails(401, "INVALID_TOKEN");
        hers.runner.get("/tunnels").await.fails(401, "INVALID_TOKEN");
        hers.runner.delete(&format!("/tunnels/{}", hers.id)).await.fails(401, "INVALID_TOKEN");
        ada.delete(&format!("/tunnels/{slug}")).await.ok();
        attempts().await;

        // A slug that changes hands takes no history with it.
        bob.create(slug).await;
        assert_eq!(bob.get(&format!("/tunnels/{slug}/requests")).await.ok(), json!([]));
        assert_eq!(ada.column(&format!("/tunnels/{slug}/requests"), "path").await, ["/private"]);
    });
}

#[test]
fn a_refused_creation_leaves_nothing() {
    shared(async |world| {
        let (dev, slug) =
            (Caller::developer(&world, "dev").await, |suffix: &str| format!("{}-{suffix}", world.namespace));
        dev.create(&slug("taken")).await;
        dev.try_create(&slug("taken")).await.fails(409, "TUNNEL_SLUG_CONFLICT");
        world.foreign_record(&format!("{}.example.com", slug("foreign"))).await;
        dev.try_create(&slug("foreign")).await.fails(409, "TUNNEL_SLUG_CONFLICT");
        world
            .control
            .add_fault(Fault::cloudflare(Effect::error(400, 1056)).method("PUT").body(slug("bad")))
            .await
            .unwrap();
        dev.try_create(&slug("bad")).await.fails(502, "CLOUDFLARE_ERROR");
        let history = dev.get("/tunnels?includeInactive=true").await.ok();
        let failed = history.as_array().unwrap().iter().find(|row| row["slug"] == slug("bad")).unwrap();
        assert!(failed["status"] == "failed" && failed["lastError"].is_string(), "{failed}");
        // The failed one of the same name does not stand in its way.
        assert_eq!(dev.heartbeat(&slug("taken")).await.status, 200);

        let (made, refused): (Vec<_>, Vec<_>) =
            join_all((0..7).map(|_| dev.try_create(""))).await.into_iter().partition(|reply| reply.status == 200);
        assert_eq!(made.len(), 4, "{refused:?}");
        for reply in refused {
            assert_eq!(reply.fails(429, "TUNNEL_QUOTA_EXCEEDED")["details"], json!({"activeCount": 5, "maxActive": 5}));
        }
        let owners =
            world.run_kubectl(&["get", "tunnels", "-n", "default", "-o=jsonpath={.items[*].spec.owner}"]).await;
        assert_eq!(owners.split(' ').filter(|owner| *owner == dev.name).count(), 5);
    });
}

#[test]
fn a_creation_whose_reply_is_lost_leaves_nothing() {
    shared(async |world| {
        let (dev, slug) = (Caller::developer(&world, "dev").await, &world.namespace);
        let unheard = Fault::kubernetes(Effect::LoseReply).method("POST").path("/default/tunnels$").body(slug);
        let fault = world.control.add_fault(unheard.times(1)).await.unwrap();
        dev.try_create(slug).await.fails(503, "SERVICE_UNAVAILABLE");
        assert_eq!(world.control.remove_fault(fault).await.unwrap(), 1);

        let stored: Value =
            serde_json::from_str(&world.run_kubectl(&["get", "tunnels", "-n", "default", "-o=json"]).await).unwrap();
        let mut own = stored["items"].as_array().unwrap().iter().filter(|tunnel| tunnel["spec"]["owner"] == dev.name);
        assert!(own.all(|tunnel| tunnel["metadata"]["deletionTimestamp"].is_string()), "{stored}");
    });
}

#[test]
fn limits_are_per_user_and_spare_heartbeats() {
    shared(async |world| {
        let (busy, calm) = (Caller::developer(&world, "busy").await, Caller::developer(&world, "calm").await);
        let (first, second) = (busy.create("").await, busy.create("").await);
        let until_limited = async |allowance: usize, call: &dyn Fn() -> reqwest::RequestBuilder| {
            let mut allowed = 0;
            loop {
                let mut replies = join_all((0..20).map(|_| send(call()))).await;
                let limited: Vec<_> = replies.extract_if(.., |reply| reply.body["code"] == "RATE_LIMITED").collect();
                allowed += replies.len();
                if let Some(reply) = limited.into_iter().next() {
                    assert!(allowed >= allowance, "limited after {allowed}");
                    assert!(reply.headers["retry-after"].to_str().unwrap().parse::<u32>().unwrap() >= 1);
                    return reply.fails(429, "RATE_LIMITED");
                }
            }
        };
        let slug = text(&first.reply["hostname"]).replace(".example.com", "");
        until_limited(18, &|| busy.request(Method::POST, "/tunnels").json(&json!({"port": 1, "requestedSlug": slug})))
            .await;
        until_limited(1200, &|| first.runner.request(Method::POST, &format!("/tunnels/{}/telemetry", first.id))).await;
        until_limited(500, &|| busy.request(Method::GET, "/tunnels")).await;

        first.runner.heartbeat(&first.id).await.ok();
        busy.heartbeat(&second.id).await.ok();
        let other = calm.create("").await;
        other.runner.upload(&other.id, batch(["/"])).await.ok();
    });
}

#[test]
fn a_stop_that_cloudflare_refuses_says_why_and_goes_on() {
    shared(async |world| {
        let dev = Caller::developer(&world, "dev").await;
        let cloudflare_id = async |made: &Made| {
            let record = world.cloudflare().await.record(text(&made.reply["hostname"])).unwrap().clone();
            record.content.replace(".cfargotunnel.com", "")
        };
        let (connected, broken) = (dev.create("").await, dev.create("").await);
        world.control.pin_connection(&cloudflare_id(&connected).await, Phantom::Stubborn).await.unwrap();
        let fault = Fault::cloudflare(Effect::error(400, 1003)).method("DELETE").path(cloudflare_id(&broken).await);
        world.control.add_fault(fault).await.unwrap();

        for _ in 0..2 {
            dev.delete(&format!("/tunnels/{}", connected.id))
                .await
                .fails(503, "TUNNEL_STOP_PENDING_ACTIVE_CONNECTIONS");
            dev.delete(&format!("/tunnels/{}", broken.id)).await.fails(502, "TUNNEL_CLOUDFLARE_DELETION_FAILED");
        }
        assert_eq!(dev.column("/tunnels", "status").await, ["stopping", "stopping"]);
        assert!(dev.column("/tunnels", "lastError").await.iter().all(Value::is_string));
        broken.runner.heartbeat(&broken.id).await.fails(404, "TUNNEL_NOT_FOUND");

        let (admin, trail) = (Caller::admin(&world), format!("/audit?tunnelId={}", broken.id));
        let row = eventually("the failure's row", async || admin.get(&trail).await.ok().get(1).cloned()).await;
        assert_eq!([&row["event"], &row["reason"]], ["tunnel.cleanup_failed", "deletion_failed"]);
        assert!(row["attempts"] == 1 && row["message"].is_string() && time(&row["nextAttemptAt"]) > time(&row["at"]));
    });
}

#[test]
fn a_run_token_alone_holds_a_lease_in_any_namespace() {
    shared(async |world| {
        world.bare_service("web").await;
        let tunnel =
            Tunnel::create(&world, "ci", json!({"service": {"name": "web"}, "lease": {"timeoutSeconds": 6}})).await;
        let secret = eventually("the Secret", async || world.object("secret/ci-tunnel").await).await;
        let token = String::from_utf8(STANDARD.decode(text(&secret["data"]["runToken"])).unwrap()).unwrap();
        let (job, id) = (Caller::with_token(&world, &token), token.split('.').next().unwrap());

        let until = time(&job.heartbeat(id).await.ok()["expiresAt"]) + seconds(2);
        eventually("more than a whole lease", async || {
            job.heartbeat(id).await.ok();
            (Utc::now() > until).then_some(())
        })
        .await;
        tunnel.gone().await;

        let (admin, history) = (Caller::admin(&world), format!("/history?namespace={}", world.namespace));
        assert_eq!(admin.column(&history, "stopReason").await, ["stale_lease"]);
    });
}

#[test]
fn a_field_that_protects_is_honoured_or_refused_and_never_dropped() {
    shared(async |world| {
        let (dev, slug) = (Caller::developer(&world, "dev").await, &world.namespace);
        for (field, value, named) in [
            ("access", json!({}), "would let no one in"),
            ("access", json!({"emails": ["example.com"]}), "access.emails"),
            ("access", json!({"emails": ["dev@example.com"], "roles": ["staff"]}), "roles"),
            ("access", json!({"groups": ["no-such-group"]}), "no-such-group"),
            ("access", json!("private"), "access"),
            ("Access", json!({"emails": ["dev@example.com"]}), "Access"),
            ("basicAuth", json!("ada:secret"), "basicAuth"),
            ("acess", json!({"emails": ["dev@example.com"]}), "acess"),
            ("users", json!(["ada"]), "users"),
            ("slug", json!("mine"), "slug"),
            ("ttl", json!("soon"), "ttl"),
        ] {
            let reply = dev.post("/tunnels", json!({"port": 3000, field: value})).await;
            assert!(reply.status == 400 && reply.body.to_string().contains(named), "{field}: {}", reply.body);
        }

        let access = json!({"emails": ["dev@example.com"]});
        let body = format!("\u{feff}{}", json!({"port": 3000, "requestedSlug": slug, "access": access, "ttl": "1h"}));
        let utf16: Vec<u8> = body.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for body in [body.into_bytes(), utf16] {
            send(dev.request(Method::POST, "/tunnels").body(body)).await.ok();
            world.gets(&format!("{slug}.example.com"), 302).await;
            dev.delete(&format!("/tunnels/{slug}")).await.ok();
        }
    });
}
