//! One Tunnel, from `kubectl apply` to `kubectl delete`.

use base64::prelude::*;

use crate::support::*;

#[test]
fn a_service_is_served_follows_edits_and_leaves_nothing() {
    shared(async |world| {
        world.enforce_restricted().await.unwrap();
        world.app("blue").await;
        world.app("green").await;
        let (first, second) =
            (format!("{}.example.com", world.namespace), format!("{}-2.example.com", world.namespace));
        let tunnel = Tunnel::create(&world, "web", json!({"slug": world.namespace, "service": {"name": "blue"}})).await;

        let status = tunnel.ready().await;
        assert_eq!((&status["phase"], &status["url"]), (&json!("Active"), &json!(format!("https://{first}"))));
        assert!(world.reaches(&first, "blue").await.contains(&format!("Host: {first}")));
        let (id, deployment) = (tunnel.tunnel_id().await, world.object("deployment/web-tunnel").await.unwrap());
        assert_eq!(deployment["spec"]["template"]["spec"]["automountServiceAccountToken"], false);

        let slug = format!("{}-2", world.namespace);
        tunnel
            .edit(json!({"slug": slug, "service": {"name": "green"}, "origin": {"hostHeader": "web.internal"}}))
            .await;
        tunnel.ready().await;
        assert!(world.reaches(&second, "green").await.contains("Host: web.internal"));
        assert!(world.cloudflare().await.record(&first).is_none());
        assert_eq!(tunnel.tunnel_id().await, id);
        let generation = &world.object("deployment/web-tunnel").await.unwrap()["metadata"]["generation"];
        assert_eq!(*generation, deployment["metadata"]["generation"], "the edit restarted the connector");

        let secret = world.object("secret/web-tunnel").await.unwrap();
        let token =
            String::from_utf8(BASE64_STANDARD.decode(secret["data"]["token"].as_str().unwrap()).unwrap()).unwrap();
        let in_the_open = world.run_kubectl(&["get", "tunnels,deployments,pods,events", "-o=json"]).await;
        tunnel.remove().await;
        let in_the_open = in_the_open + &world.operator_log().await;
        assert!(!in_the_open.contains(&token) && !in_the_open.contains(fixed::API_TOKEN));

        let cloudflare = world.cloudflare().await;
        assert!(cloudflare.tunnel(&id).is_none() && cloudflare.record(&second).is_none());
        assert!(world.object("deployment/web-tunnel").await.is_none());
        eventually("the Secret to go", async || world.object("secret/web-tunnel").await.is_none().then_some(())).await;
        let reasons: Vec<String> = world.events("web").await.into_iter().map(|(reason, _)| reason).collect();
        assert!(reasons.contains(&"TunnelCreated".into()) && reasons.contains(&"TunnelStopped".into()), "{reasons:?}");
    });
}

#[test]
fn what_someone_deletes_or_edits_comes_back() {
    shared(async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web"}, "owner": world.namespace})).await;
        tunnel.ready().await;

        for reference in ["secret/web-tunnel", "role/web-tunnel", "rolebinding/web-tunnel", "deployment/web-tunnel"] {
            let before = world.object(reference).await.unwrap();
            world.run_kubectl(&["delete", reference, "--wait=false"]).await;
            let is_new = |after: &Value| after["metadata"]["uid"] != before["metadata"]["uid"];
            let after = eventually(reference, async || world.object(reference).await.filter(is_new)).await;
            assert_eq!(after["data"], before["data"]);
        }

        world.run_kubectl(&["set", "image", "deployment/web-tunnel", "cloudflared=other"]).await;
        world.run_kubectl(&["label", "deployment/web-tunnel", "tunnel-operator.dev/class-", "team=shop"]).await;
        let mended = eventually("the image and the label", async || {
            world.object("deployment/web-tunnel").await.filter(|deployment| {
                deployment["spec"]["template"]["spec"]["containers"][0]["image"] == "cloudflare/cloudflared:2026.10.2"
                    && deployment["metadata"]["labels"]["tunnel-operator.dev/class"] == "default"
            })
        })
        .await;
        assert_eq!(mended["metadata"]["labels"]["team"], "shop");
        world.reaches(&tunnel.hostname().await, "web").await;
        tunnel.remove().await;
    });
}

#[test]
fn the_connector_follows_its_spec() {
    shared(async |world| {
        world.bare_service("web").await;
        let connector = json!({"replicas": 2, "protocol": "http2", "resources": {"limits": {"cpu": "0.5"}}});
        let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web"}, "connector": connector})).await;
        tunnel.ready().await;
        let id = tunnel.tunnel_id().await;
        eventually("two connectors", async || (world.cloudflare().await.tunnel(&id)?.connections == 2).then_some(()))
            .await;
        let budget = eventually("a disruption budget", async || world.object("pdb/web-tunnel").await).await;
        assert_eq!(budget["spec"]["maxUnavailable"], 1);

        tunnel.edit(json!({"connector": null})).await;
        tunnel.ready().await;
        let spec = world.object("deployment/web-tunnel").await.unwrap()["spec"].take();
        assert_eq!(spec["replicas"], 1);
        assert_eq!(spec["template"]["spec"]["containers"][0]["resources"]["limits"], json!({"memory": "256Mi"}));
        eventually("the budget to go", async || world.object("pdb/web-tunnel").await.is_none().then_some(())).await;
        tunnel.remove().await;
    });
}

#[test]
fn changes_of_the_service_are_followed() {
    shared(async |world| {
        let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web", "port": "http"}})).await;
        assert_eq!(tunnel.blocked("ServiceNotFound").await.0, "Pending");
        assert_eq!(tunnel.status().await["tunnelId"], Value::Null);

        world.app("web").await;
        tunnel.ready().await;
        let hostname = tunnel.hostname().await;
        let ports = json!([{"op": "replace", "path": "/spec/ports", "value": [{"name": "http", "port": 8080, "targetPort": 80}]}]);
        world.run_kubectl(&["patch", "service/web", "--type=json", "-p", &ports.to_string()]).await;
        world.reaches(&hostname, "web").await;

        let elsewhere = json!({"spec": {"type": "ExternalName", "externalName": "kubernetes.default.svc"}});
        world.run_kubectl(&["patch", "service/web", "--type=merge", "-p", &elsewhere.to_string()]).await;
        assert!(tunnel.blocked("ServiceNotAllowed").await.1.contains("allowExternalNameServices"));
        eventually("a 503", async || (world.visit(&hostname, "/").await.ok()?.status == 503).then_some(())).await;
        assert!(world.events("web").await.iter().any(|(reason, _)| reason == "ServiceNotFound"));
        tunnel.remove().await;
    });
}

#[test]
fn a_local_tunnels_secret_does_not_wait_for_its_record_but_ready_does() {
    isolated(&[], async |world| {
        let no_record = Fault::cloudflare(Effect::status(503)).method("POST").path("dns_records");
        let no_record = world.control.add_fault(no_record).await.unwrap();
        let tunnel = Tunnel::create(&world, "app", local_spec("dev", "app")).await;
        assert_eq!(tunnel.blocked("CloudflareError").await.0, "Creating");
        eventually("the owner's grant", async || world.object("rolebinding/app-tunnel").await).await;
        let early = eventually("the Secret", async || world.object("secret/app-tunnel").await).await;

        world.control.remove_fault(no_record).await.unwrap();
        assert_eq!(tunnel.ready().await["secretName"], "app-tunnel");
        assert_eq!(world.object("secret/app-tunnel").await.unwrap(), early);
    });
}

#[test]
fn an_object_in_the_way_is_neither_adopted_nor_shared() {
    shared(async |world| {
        world.run_kubectl(&["create", "secret", "generic", "app-tunnel", "--from-literal=password=hush"]).await;
        let theirs = world.object("secret/app-tunnel").await;
        let tunnel = Tunnel::create(&world, "app", local_spec(&world.namespace, &world.namespace)).await;

        assert!(tunnel.blocked("ResourceConflict").await.1.contains("Secret app-tunnel"));
        assert_eq!(world.object("secret/app-tunnel").await, theirs);
        assert!(world.object("role/app-tunnel").await.is_none());

        world.run_kubectl(&["delete", "secret/app-tunnel"]).await;
        tunnel.ready().await;
        tunnel.remove().await;
    });
}

#[test]
fn a_permanent_failure_rolls_back_and_waits_for_a_retry() {
    shared(async |world| {
        let refusal =
            Fault::cloudflare(Effect::error(400, 81045)).path("/dns_records").body(format!("{}.", world.namespace));
        let refusal = world.control.add_fault(refusal).await.unwrap();
        let tunnel = Tunnel::create(&world, "app", local_spec(&world.namespace, &world.namespace)).await;

        let status = tunnel.status_where("failed", |status| status["phase"] == "Failed").await;
        assert_eq!(condition(&status, "Stalled")["reason"], "CloudflareError");
        assert!(condition(&status, "Ready")["message"].as_str().unwrap().contains("81045"));
        assert_eq!(status["hostnames"], Value::Null);
        let uid = tunnel.uid().await;
        assert!(!world.cloudflare().await.tunnels.iter().any(|left| left.name.ends_with(&uid)));

        world.control.remove_fault(refusal).await.unwrap();
        tunnel.annotate("retry", "1").await;
        tunnel.ready().await;
        tunnel.remove().await;
    });
}

#[test]
fn a_generated_slug_is_the_same_for_the_same_name() {
    shared(async |world| {
        let mut seen = Vec::new();
        for name in ["one", "one", "two"] {
            let tunnel = Tunnel::create(&world, name, json!({"owner": world.namespace, "local": {"port": 3000}})).await;
            let status = tunnel.ready().await;
            assert_eq!(status["lease"], json!({"timeoutSeconds": 60, "heartbeatIntervalSeconds": 20}));
            seen.push((tunnel.hostname().await, tunnel.tunnel_id().await));
            tunnel.remove().await;
        }
        assert_eq!(seen[0].0.strip_suffix(".example.com").unwrap().len(), 8);
        assert!(seen[0].0 == seen[1].0 && seen[0].0 != seen[2].0);
        assert_ne!(seen[0].1, seen[1].1, "a new Tunnel inherited the old tunnel");
    });
}

#[test]
fn a_name_too_deep_for_the_free_certificate_is_served_with_a_warning() {
    shared(async |world| {
        let hostname = format!("app.{}.example.com", world.namespace);
        let spec = json!({"hostname": hostname, "owner": world.namespace, "local": {"port": 3000}});
        let tunnel = Tunnel::create(&world, "deep", spec).await;
        let warning = condition(&tunnel.ready().await, "CertificateNotCovered").clone();
        assert!(warning["message"].as_str().unwrap().contains("one level below example.com"), "{warning}");
        tunnel.remove().await;
    });
}

#[test]
fn other_classes_and_the_operators_namespace_are_not_served() {
    shared(async |world| {
        let other = Tunnel::create(&world, "other", json!({"className": "other", "service": {"name": "web"}})).await;
        let spec = json!({"service": {"name": fixed::RELEASE}});
        let inside = Tunnel::create_in(&world, fixed::RELEASE_NAMESPACE, &world.namespace, spec).await;

        assert_eq!(inside.blocked("NamespaceNotAllowed").await.0, "Failed");
        let untouched = other.get().await.unwrap();
        assert_eq!(untouched["status"], json!({"observedGeneration": -1}));
        assert_eq!(untouched["metadata"]["finalizers"], Value::Null);
        inside.remove().await;
    });
}
