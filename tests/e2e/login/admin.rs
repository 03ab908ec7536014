//! The chart's rules for every Tunnel's login.

use super::*;

#[test]
fn the_admin_can_require_a_login_set_a_default_and_cap_the_age_of_local_tunnels() {
    isolated(&["leaderElection=false"], async |world| {
        world.app("web").await;
        world.run_kubectl(&["apply", "-f", "examples/ingress.yaml"]).await;
        let public = Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}})).await;
        let own = json!({"slug": "own", "service": {"name": "web"}, "access": only(OTHER)});
        let own = Tunnel::create(&world, "own", own).await;
        world.reaches(WEB, "web").await;

        world.upgrade(&["defaultAccess.emailDomains={example.com}", "maxLocalTtl=3s"]).await;
        for (hostname, allowed, refused) in
            [(WEB, DEV, OTHER), ("blog.example.com", DEV, OTHER), ("own.example.com", OTHER, DEV)]
        {
            world.gets_as(refused, hostname, 403).await;
            world.gets_as(allowed, hostname, 200).await;
        }
        let mut long = local_spec("dev", "long");
        long["ttl"] = json!("7d");
        Tunnel::create(&world, "long", long).await.gone().await;
        assert!(world.events("long").await.iter().any(|(_, note)| note.ends_with("ttl_expired")));

        // Only JSON can say that a list is empty.
        let values = r#"--set-json={"defaultAccess": {"emailDomains": []}, "requireAccess": true, "ingressClass": {"enabled": false}}"#;
        let release = ["upgrade", fixed::RELEASE, "charts/tunnel-operator", "-n", fixed::RELEASE_NAMESPACE];
        world.run_helm(&[&release[..], &["--reuse-values", values]].concat()).await;
        public.status_where("failed", |status| status["phase"] == "Failed").await;
        assert!(public.blocked("AccessRequired").await.1.contains("set spec.access"));
        assert_eq!(world.visit(WEB, "/").await.unwrap().status, 530);
        Tunnel::named(&world, &world.namespace, "ingress").gone().await;
        assert_eq!(world.cloudflare().await.apps.len(), 1);
        own.ready().await;

        public.edit(json!({"access": only(DEV)})).await;
        world.gets_as(DEV, WEB, 200).await;
    });
}
