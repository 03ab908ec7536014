//! What Kubernetes itself says of Ingresses, and what is wrong with some.

use super::support::*;
use crate::support::*;

/// How often the operator has written the namespace's Ingresses, their Tunnel or what it owns.
async fn writes(world: &World) -> usize {
    let calls = world.control.kubernetes_calls().await.unwrap();
    let here = calls.iter().filter(|call| call.is_write() && call.path.contains(&format!("/{}/", world.namespace)));
    // The controller's own status may still be settling.
    here.filter(|call| call.path.contains("/ingress") && !call.path.ends_with("/tunnels/ingress/status")).count()
}

#[test]
fn ingresses_share_one_tunnel_that_goes_with_the_last_of_them() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        world.run_kubectl(&["apply", "-f", "examples/ingress.yaml"]).await;
        world.reaches("blog.example.com", "web").await;
        let mut younger = ingress("comments", "blog.example.com", &[("/comments", "api"), ("/", "api")]);
        younger["spec"]["ingressClassName"] = Value::Null;
        younger["metadata"]["annotations"] = json!({"kubernetes.io/ingress.class": "cloudflare-tunnel"});
        world.put(younger).await;
        let mut foreign = ingress("foreign", "blog.example.com", &[("/foreign", "api")]);
        foreign["spec"]["ingressClassName"] = json!("nginx");
        world.put(foreign).await;

        world.reaches("blog.example.com/comments/1", "api").await;
        until_warned(&world, "comments", "RouteConflict", "blog.example.com/ is taken by Ingress blog").await;
        world.reaches("blog.example.com/foreign", "web").await;
        let tunnel = Tunnel::named(&world, &world.namespace, "ingress");
        let address = world.cloudflare().await.record("blog.example.com").unwrap().content.clone();
        until_address(&world, "blog", Some(&address)).await;
        until_address(&world, "comments", Some(&address)).await;
        until_address(&world, "foreign", None).await;

        // Routes are put back, and the rest of the spec is left to the namespace.
        let stray = json!([{"hostname": "stray.example.com", "service": {"name": "api"}}]);
        tunnel.edit(json!({"routes": stray, "connector": {"protocol": "http2"}})).await;
        let mended = async || tunnel.get().await.filter(|tunnel| tunnel["spec"]["routes"].is_null());
        assert_eq!(eventually("its routes", mended).await["spec"]["connector"]["protocol"], "http2");

        world.run_kubectl(&["delete", "ingress", "blog"]).await;
        world.reaches("blog.example.com/foreign", "api").await;
        world
            .run_kubectl(&["annotate", "--overwrite", "ingress", "comments", "kubernetes.io/ingress.class=nginx"])
            .await;
        tunnel.gone().await;
        until_address(&world, "comments", None).await;
        assert!(world.cloudflare().await.record("blog.example.com").is_none());
    });
}

#[test]
fn a_bad_ingress_is_told_once_and_takes_down_no_other() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        world.put(ingress("elsewhere", "app.example.net", &[("/", "web")])).await;
        world.put(ingress("dangling", &format!("{}-2.example.com", world.namespace), &[("/", "missing")])).await;
        world.put(ingress("short", "localhost", &[("/", "web")])).await;
        let mut odd = ingress("odd", &host, &[("/a b", "web"), ("/bucket", "web"), ("/fine", "web")]);
        odd["spec"]["rules"][0]["http"]["paths"][1]["backend"] = json!({"resource": {"kind": "Bucket", "name": "b"}});
        odd["spec"]["tls"] = json!([{"hosts": [host], "secretName": "tls"}]);
        odd["metadata"]["annotations"] =
            json!({"nginx.ingress.kubernetes.io/enable-rewrite-log": "false", "team": "shop"});
        world.put(odd).await;
        let mut private = ingress("private", &host, &[("/admin", "web")]);
        private["metadata"]["annotations"] = json!({"nginx.ingress.kubernetes.io/auth-type": "digest"});
        world.put(private).await;
        let mut internal = ingress("internal", &host, &[("/staff", "web")]);
        internal["metadata"]["annotations"] = json!({"alb.ingress.kubernetes.io/scheme": "internal"});
        world.put(internal).await;
        world.put(ingress("site", &host, &[("/", "web")])).await;

        world.reaches(&host, "web").await;
        world.gets(&format!("{host}/admin"), 503).await;
        world.gets(&format!("{host}/staff"), 503).await;
        let warnings = [
            ("elsewhere", "HostnameNotAllowed", "app.example.net is not in an allowed domain"),
            ("dangling", "ServiceNotFound", "Service missing does not exist"),
            ("short", "RuleNotSupported", "\"localhost\" is not a domain name"),
            ("odd", "RuleNotSupported", "white space"),
            ("odd", "RuleNotSupported", "not a port of a Service"),
            ("odd", "TlsSecretIgnored", "its own certificate"),
            ("odd", "AnnotationIgnored", "here: nginx.ingress.kubernetes.io/enable-rewrite-log"),
            ("private", "RestrictionNotSupported", "auth-type"),
            ("internal", "RestrictionNotSupported", "scheme"),
        ];
        for (name, reason, words) in warnings {
            until_warned(&world, name, reason, words).await;
        }
        let tunnel = Tunnel::named(&world, &world.namespace, "ingress");
        let address = format!("{}.cfargotunnel.com", tunnel.tunnel_id().await);
        for name in ["odd", "site", "dangling"] {
            until_address(&world, name, Some(&address)).await;
        }
        until_address(&world, "elsewhere", None).await;

        // A change that means nothing causes no write, and one that does repeats no Event.
        tunnel.status_where("connected", |status| condition(status, "ConnectorReady")["status"] == "True").await;
        world.settle().await;
        let before = writes(&world).await;
        world.run_kubectl(&["label", "ingress", "--all", "touched=yes"]).await;
        world.settle().await;
        assert_eq!(writes(&world).await, before);
        world.put(ingress("site", &host, &[("/", "web"), ("/new", "missing")])).await;
        world.gets(&format!("{host}/new"), 503).await;
        world.settle().await;
        let private = world.object("ingress/private").await.unwrap();
        assert!(
            private["metadata"]["annotations"]["tunnel-operator.dev/problems"].as_str().unwrap().contains("auth-type")
        );
        for (name, reason, words) in warnings {
            let events = world.events(name).await;
            assert_eq!(
                events.iter().filter(|(said, note)| said == reason && note.contains(words)).count(),
                1,
                "{events:?}"
            );
        }
        world.run_kubectl(&["delete", "ingress", "--all"]).await;
        tunnel.gone().await;
    });
}

#[test]
fn someone_elses_tunnel_of_that_name_is_left_alone() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        let theirs = Tunnel::create(&world, "ingress", json!({"service": {"name": "missing"}})).await;
        theirs.blocked("ServiceNotFound").await;
        let before = theirs.get().await;

        world.put(ingress("first", &host, &[("/", "web")])).await;
        until_warned(&world, "first", "TunnelNameTaken", "Tunnel ingress was not made for Ingresses").await;
        world.run_kubectl(&["delete", "ingress", "first"]).await;
        world.settle().await;
        world.put(ingress("second", &host, &[("/", "web")])).await;
        until_warned(&world, "second", "TunnelNameTaken", "").await;
        assert_eq!(theirs.get().await, before);

        theirs.delete().await;
        world.reaches(&host, "web").await;
        world.run_kubectl(&["delete", "ingress", "second"]).await;
        theirs.gone().await;
    });
}

#[test]
fn a_default_backend_and_rules_with_no_host_take_what_is_left_at_their_own_namespaces_hostnames() {
    shared(async |world| {
        let other = world.neighbour(&format!("{}-other", world.namespace)).await;
        tokio::join!(world.app("web"), world.app("api"), world.app("rest"), other.app("theirs"));
        let [shop, blog, theirs] = ["shop", "blog", "theirs"].map(|label| host(&world, label));
        let default = |service: &str| json!({"service": {"name": service, "port": {"number": 80}}});
        let mut alone = ingress("alone", "", &[]);
        alone["spec"] = json!({"ingressClassName": "cloudflare-tunnel", "defaultBackend": default("rest")});
        world.put(alone).await;
        until_warned(&world, "alone", "NoHostname", "there is none").await;
        assert!(tunnel(&world).get().await.is_none());

        let mut with_default = ingress("shop", &shop, &[("/cart", "api")]);
        with_default["spec"]["defaultBackend"] = default("web");
        let hostless = ingress("status", "", &[("/status", "api")]);
        put_all(&world, [with_default, hostless, ingress("blog", &blog, &[("/posts/*", "web")])]).await;
        other.put(ingress("theirs", &theirs, &[("/only", "theirs")])).await;
        for (address, app) in [
            (format!("{shop}/cart"), "api"),
            (format!("{shop}/status"), "api"),
            (format!("{shop}/else"), "web"),
            (format!("{blog}/posts/1"), "web"),
            (format!("{blog}/status"), "api"),
            (format!("{blog}/else"), "rest"),
            (format!("{theirs}/only"), "theirs"),
        ] {
            world.reaches(&address, app).await;
        }
        assert_eq!(once(get(&world, &theirs, "/status")).await.status, 404);
        let address = address(&world).await;
        assert!(raw(Some(&address), "pointed.example.net", "/status").await.starts_with("HTTP/1.1 404"));
        until_address(&world, "alone", Some(&address)).await;
    });
}
