//! Who passes a login, and what is published when one cannot be made.

use super::*;

#[test]
fn people_and_machines_pass_as_the_spec_says_and_no_one_else() {
    shared(async |world| {
        const HOST: &str = "staging.example.com";
        world.app("web").await;
        world.run_kubectl(&["apply", "-f", "examples/login.yaml"]).await;
        let tunnel = Tunnel::named(&world, &world.namespace, "staging");
        let status = tunnel.ready().await;
        assert_eq!((&status["protected"], &status["access"]["team"]), (&json!(true), &json!("sandbox")));
        assert_eq!(status["access"]["audiences"][HOST], app_of(&world, HOST).await.aud);
        world.gets_as("contractor@example.org", HOST, 200).await;
        assert!(world.visit_as(DEV, HOST, "/").await.unwrap().body.contains(&format!("User-Email: {DEV}")));
        world.gets(HOST, 302).await;
        world.gets_as(OTHER, HOST, 403).await;
        world.gets_as("dev@notexample.com", HOST, 403).await;

        let make_token = async || {
            world.click(Method::POST, "/accounts/{account}/access/service_tokens", json!({"name": "ci"})).await
        };
        let (listed, unlisted) = (make_token().await, make_token().await);
        let second = format!("{}.example.com", world.namespace);
        let access = json!({"emailDomains": null, "emails": ["Other@Example.org"], "serviceTokens": [listed["id"]]});
        tunnel.edit(json!({"access": access, "routes": [{"hostname": second, "service": {"name": "web"}}]})).await;
        for hostname in [HOST, &second] {
            world.gets_as(OTHER, hostname, 200).await;
            world.gets_as(DEV, hostname, 403).await;
            for (token, status) in [(&listed, 200), (&unlisted, 302)] {
                let request = (world.edge(Method::GET, hostname, "/"))
                    .header("CF-Access-Client-Id", token["client_id"].as_str().unwrap())
                    .header("CF-Access-Client-Secret", token["client_secret"].as_str().unwrap());
                assert_eq!(once(request).await.status, status);
            }
        }

        // With the application gone, cloudflared's own check still refuses.
        delete_app(&world, &app_of(&world, &second).await).await;
        assert!([302, 403].contains(&world.visit(&second, "/").await.unwrap().status));

        tunnel.edit(json!({"access": null})).await;
        world.reaches(HOST, "web").await;
        let has_no_login = |status: &Value| ["protected", "access", "usesAccess"].iter().all(|it| status[it].is_null());
        tunnel.status_where("free of its login", has_no_login).await;
        tunnel.ready().await;
        assert!(world.cloudflare().await.app(HOST).is_none());
        tunnel.remove().await;
    });
}

#[test]
fn what_is_someone_elses_gets_no_login_and_is_not_published() {
    shared(async |world| {
        let [recorded, guarded] = ["dns", "app"].map(|name| format!("{}-{name}.example.com", world.namespace));
        let (record, app) = (world.foreign_record(&recorded).await, foreign_app(&world, &guarded).await);
        world.app("web").await;
        let routes = [&recorded, &guarded].map(|hostname| json!({"hostname": hostname, "service": {"name": "web"}}));
        let tunnel = Tunnel::create(&world, "late", json!({"routes": routes, "access": only(DEV)})).await;
        tunnel.blocked("DnsConflict").await;
        assert_eq!(tunnel.status().await["hostnames"][1]["reason"], "AccessConflict");
        let now = world.cloudflare().await;
        assert_eq!((now.record(&recorded), now.app(&recorded)), (Some(&record), None));
        assert_eq!((now.record(&guarded), now.app(&guarded)), (None, Some(&app)));

        delete_app(&world, &app).await;
        world.gets_as(DEV, &guarded, 200).await;
        world.gets_as(OTHER, &guarded, 403).await;
        tunnel.remove().await;

        // A developer is told at once, and nothing is left behind.
        let app = foreign_app(&world, &guarded).await;
        let local = Tunnel::create(&world, "local", protected_local(&format!("{}-app", world.namespace))).await;
        local.status_where("failed", |status| status["phase"] == "Failed").await;
        local.blocked("AccessConflict").await;
        local.remove().await;
        assert_eq!(app_of(&world, &guarded).await, app);
    });
}

#[test]
fn a_policy_that_cloudflare_refuses_publishes_nothing() {
    shared(async |world| {
        let mut spec = local_spec(&world.namespace, &world.namespace);
        spec["access"] = json!({"serviceTokens": ["00000000-0000-4000-8000-000000000000"]});
        let tunnel = Tunnel::create(&world, "refused", spec).await;
        tunnel.status_where("failed", |status| status["phase"] == "Failed").await;
        let (_, message) = tunnel.blocked("CloudflareError").await;
        assert!(message.contains("service token"), "{message}");
        assert!(world.cloudflare().await.record(&format!("{}.example.com", world.namespace)).is_none());
    });
}
