//! Uploading and reading back.

use super::client::*;
use crate::support::*;

#[test]
fn uploads_are_tidied_summed_and_paged() {
    shared(async |world| {
        let dev = Caller::developer(&world, "dev").await;
        let Made { id, runner, .. } = dev.create(&world.namespace).await;
        let (requests, metrics) = (format!("/tunnels/{id}/requests"), format!("/tunnels/{id}/metrics"));
        assert_eq!(dev.get("/tunnels/telemetry").await.ok(), json!([]));

        assert_eq!(runner.upload(&id, batch([" a/b?secret=1#c"])).await.ok(), json!({"ok": true}));
        let mut logged = dev.get(&requests).await.ok()[0].take();
        time(&logged["ingestedAt"].take());
        let expected = json!({
            "ingestedAt": null, "startedAt": "2027-01-15T08:00:00.123Z", "method": "GET", "path": "/a/b",
            "statusCode": 200, "durationMs": 13, "responseBytes": null, "error": false, "protocol": "http",
        });
        assert_eq!(logged, expected);
        let live = dev.get("/tunnels/telemetry").await.ok()[0].take();
        assert_eq!((fields(&live).as_str(), &live["region"]), ("metrics receivedAt region tunnelId", &json!("AMS")));
        let rounded = json!({"ttl": 3, "opn": 1, "requests": 1, "errors": 0, "bytes": 10, "rt1Ms": 4, "rt5Ms": null, "p50Ms": 2, "p90Ms": 9});
        assert_eq!(live["metrics"], rounded);

        let paths: Vec<String> = (0..600).map(|number| format!("/{number}")).collect();
        for chunk in paths.chunks(200) {
            dev.upload(&world.namespace, batch(chunk.to_vec())).await.ok();
        }
        for (limit, rows) in [("", 200), ("x", 200), ("0", 1), ("9999", 500)] {
            assert_eq!(dev.column(&format!("{requests}?limit={limit}"), "path").await.len(), rows);
        }
        let (mut seen, mut after) = (Vec::new(), String::new());
        while seen.len() <= paths.len() {
            let page = dev.get(&format!("{requests}?limit=70&after={after}")).await.ok();
            let page = page.as_array().unwrap();
            after = text(&page.last().unwrap()["ingestedAt"]).into();
            seen.extend(page.iter().map(|row| row["path"].clone()));
        }
        assert_eq!(seen[1..], paths);

        dev.delete(&format!("/tunnels/{id}")).await.ok();
        assert_eq!(dev.get("/tunnels/telemetry").await.ok(), json!([]));
        assert_eq!(sum(&dev.column(&format!("{metrics}?{EVER}"), "requests").await), 601);
        let point = dev.get(&format!("{metrics}?{EVER}")).await.ok()[0].take();
        assert_eq!(fields(&point), "bytes capturedAt errors opn p90Ms requests rt1Ms ttl");
        let at = text(&point["capturedAt"]);
        assert_eq!(dev.get(&format!("{metrics}?from={at}&to={at}")).await.ok(), json!([point]));
        for bad in ["", "from=2020-01-01", "from=2021-01-01&to=2020-01-01", "from=x&to=y"] {
            dev.get(&format!("{metrics}?{bad}")).await.fails(400, "INVALID_INPUT");
        }
        dev.get(&format!("{requests}?after=x")).await.fails(400, "INVALID_INPUT");
    });
}

#[test]
fn one_broken_bound_refuses_the_whole_batch() {
    shared(async |world| {
        let dev = Caller::developer(&world, "dev").await;
        let Made { id, runner, .. } = dev.create("").await;
        let with = |object: &str, key: &str, value: Option<Value>| {
            let mut batch = batch(["/first", "/second"]);
            let object = batch.pointer_mut(object).unwrap().as_object_mut().unwrap();
            match value {
                Some(value) => object.insert(key.into(), value),
                None => object.remove(key),
            };
            batch
        };
        let broken = [
            ("", "extra", Some(json!(1))),
            ("", "region", Some(json!("r".repeat(17)))),
            ("", "requests", Some(batch(vec!["/"; 201])["requests"].take())),
            ("/metrics", "extra", Some(json!(1))),
            ("/metrics", "ttl", Some(json!(-1))),
            ("/metrics", "opn", Some(json!(1.5))),
            ("/metrics", "bytes", Some(Value::Null)),
            ("/metrics", "p90Ms", Some(json!(-0.1))),
            ("/metrics", "rt5Ms", None),
            ("/requests/1", "extra", Some(json!(1))),
            ("/requests/1", "startedAtEpochMs", Some(json!(1e18))),
            ("/requests/1", "method", Some(json!("M".repeat(17)))),
            ("/requests/1", "path", Some(json!(""))),
            ("/requests/1", "path", Some(json!("p".repeat(513)))),
            ("/requests/1", "statusCode", Some(json!(99))),
            ("/requests/1", "statusCode", Some(json!(600))),
            ("/requests/1", "responseBytes", None),
            ("/requests/1", "protocol", Some(json!("tcp"))),
        ];
        for (object, key, value) in broken {
            let error = runner.upload(&id, with(object, key, value)).await.fails(400, "INVALID_INPUT");
            assert!(text(&error["message"]).contains(key), "{key}: {error}");
        }
        assert_eq!(dev.get(&format!("/tunnels/{id}/requests")).await.ok(), json!([]));

        runner.upload(&id, batch(vec!["\u{1}".repeat(512); 200])).await.ok();
        for region in [None, Some(Value::Null), Some(json!(" "))] {
            runner.upload(&id, with("", "region", region)).await.ok();
            assert_eq!(dev.column("/tunnels/telemetry", "region").await, [Value::Null]);
        }
    });
}

#[test]
fn a_service_tunnel_is_measured_from_its_own_pods_and_shown_to_managers() {
    shared(async |world| {
        world.app("web").await;
        let tunnel =
            Tunnel::create(&world, "web", json!({"service": {"name": "web"}, "connector": {"replicas": 2}})).await;
        tunnel.ready().await;
        let (host, id) = (tunnel.hostname().await, tunnel.uid().await);
        world.reaches(&host, "web").await;
        // A pod with the connectors' labels and a port of the same name.
        let ports = json!([{"name": "metrics", "containerPort": 80}]);
        let page = ["--name", "stray\ncloudflared_tunnel_total_requests 1000000"];
        let labels = json!({"tunnel-operator.dev/tunnel": "web", "tunnel-operator.dev/class": "default"});
        let spec = json!({"containers": [{"name": "app", "image": "traefik/whoami", "args": page, "ports": ports}]});
        world.put(json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "stray", "labels": labels}, "spec": spec})).await;
        world.run_kubectl(&["wait", "--for=condition=Ready", "pod/stray"]).await;

        for _ in 0..20 {
            assert_eq!(world.visit(&host, "/").await.unwrap().status, 200);
        }
        let (admin, metrics) = (Caller::admin(&world), format!("/tunnels/{id}/metrics?{EVER}"));
        let counted = async || Some(sum(&admin.column(&metrics, "requests").await)).filter(|&count| count >= 21);
        assert!(eventually("the requests", counted).await < 1000);
        let live = admin.get(&format!("/tunnels/telemetry?namespace={}", world.namespace)).await.ok();
        let live = live.as_array().unwrap().iter().find(|live| live["tunnelId"] == id).unwrap();
        assert!(live["region"].is_string(), "{live}");
        assert!(
            ["ttl", "bytes", "rt1Ms", "rt5Ms", "p50Ms", "p90Ms"].iter().all(|key| live["metrics"][key].is_null()),
            "{live}"
        );

        let dev = Caller::stranger(&world, "dev").await;
        dev.grant(&world.namespace).await;
        dev.get(&metrics).await.fails(404, "TUNNEL_NOT_FOUND");
        dev.get(&format!("/activity?namespace={}", world.namespace)).await.fails(403, "FORBIDDEN");

        let chart = world
            .run("kubectl", &["tunnel", "metrics", "web", "-n", &world.namespace], "")
            .await
            .unwrap()
            .ok()
            .unwrap();
        assert!(chart.contains("Requests per 10s") && !chart.contains("Latency"), "{chart}");
        let logs = async || world.run("kubectl", &["tunnel", "logs", "web", "-n", &world.namespace], "").await.unwrap();
        eventually("a request in the log", async || logs().await.stdout.contains("GET").then_some(())).await;
    });
}
