//! The plugin with a login, from the first command to the end of the session.

use std::os::unix::fs::PermissionsExt;

use super::support::*;
use crate::{
    cli::support::{App, assert_has},
    support::*,
};

async fn until_gone(world: &World, hostname: &str) {
    eventually("the record to go", async || world.cloudflare().await.record(hostname).is_none().then_some(())).await;
}

#[test]
fn a_person_logs_in_serves_a_port_and_loses_it_when_they_are_removed() {
    isolated(&[AT_HOST, "login.access.emails={ada@example.com,bob@example.com}"], async |world| {
        world.scale_operator(2).await;
        until_login_is_served(&world).await;
        let (ada, bob, app) = (Laptop::new(&world).await, Laptop::new(&world).await, App::start());
        assert_has(&ada.refused("list").await, "kubeconfig");
        assert_has(&ada.refused("login").await, "say where");
        ada.log_in(ADA).await;
        bob.log_in(BOB).await;
        let saved = ada.home.path().join(".config/kubectl-tunnel/login.json");
        assert_eq!(saved.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_has(&ada.run("doctor").await, "https://login.example.com as ada@example.com");

        let (mut adas, mut bobs) = (ada.up(&app, "ada").await, bob.up(&app, "bob").await);
        assert_eq!(world.visit("ada.example.com", "/first").await.unwrap().body, App::GREETING);
        let listed: Value = serde_json::from_str(&ada.run("list -o json").await).unwrap();
        assert_eq!((listed.as_array().unwrap().len(), &listed[0]["owner"]), (1, &json!("login:ada@example.com")));
        eventually("the log", async || ada.run("logs").await.contains("/first").then_some(())).await;
        assert_has(&ada.run("top").await, "ada.example.com");
        assert_has(&ada.run("metrics -o json").await, "capturedAt");
        assert_has(&ada.refused("stop bob").await, "no tunnel");
        assert_has(&ada.refused("logs bob.example.com").await, "none of your tunnels");
        assert_has(&ada.refused("up 1 --url bob").await, "SlugConflict");
        assert_has(&ada.refused("up 1 --url login").await, "is where people log in");
        assert_has(&ada.refused("up --service web").await, "--service needs rights in the cluster");
        assert_has(&ada.refused("list -n kube-system").await, "add --context");
        assert_has(&ada.refused("explain https://ada.example.com").await, "which a login cannot");
        assert_eq!(world.run_kubectl(&["get", "-n", "default", "rolebindings", "-o", "name"]).await, "");

        let mut second = ada.up(&app, "second").await;
        assert_has(&ada.run("stop second").await, "Stopped");
        second.succeeds().await;
        eventually("the history", async || ada.run("list --all").await.contains("user_requested").then_some(())).await;

        // The new settings replace the operator's pods.
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "bob.example.com", "/"), 200, App::GREETING);
        world.upgrade(&["login.access.emails={bob@example.com}"]).await;
        until_gone(&world, "ada.example.com").await;
        assert_has(&adas.fails().await, "run `kubectl tunnel login`");
        assert_has(&ada.refused("list").await, "run `kubectl tunnel login`");
        world.gets_as(ADA, HOST, 403).await;
        eventually("the audit", async || world.operator_log().await.contains("session_ended").then_some(())).await;
        assert_has(&bob.run("list").await, "bob.example.com");
        traffic.stop().await.assert_none_failed();

        // The logout must also end the session that this one replaces.
        bob.log_in(BOB).await;
        let copy = std::fs::read(bob.home.path().join(".config/kubectl-tunnel/login.json")).unwrap();
        assert_has(&bob.run("logout").await, "Logged out");
        until_gone(&world, "bob.example.com").await;
        assert_has(&bobs.fails().await, "your session has ended");
        std::fs::write(&saved, copy).unwrap();
        assert_has(&ada.refused("list").await, "your session has ended");

        world.upgrade(&["login.hostname="]).await;
        eventually("an empty account", async || world.cloudflare().await.is_empty().then_some(())).await;
    });
}

#[test]
fn a_person_can_be_a_cluster_user_and_their_tunnel_ends_with_their_session() {
    let values = [AT_HOST, "login.access.emailDomains={example.com}", r"login.username=\{email\}", "login.maxAge=20s"];
    isolated(&values, async |world| {
        until_login_is_served(&world).await;
        let own = Tunnel::create_in(&world, "default", "own", local_spec(ADA, "own")).await;
        let (elsewhere, _alive) = (Tunnel::create(&world, "other", local_spec(ADA, "other")).await, own.keep_alive());
        tokio::join!(own.ready(), elsewhere.ready());
        let (ada, app) = (Laptop::new(&world).await, App::start());
        ada.log_in(ADA).await;
        let mut up = ada.up(&app, "ada").await;
        let listed = ada.run("list -A").await;
        assert!(listed.contains("own.example.com") && !listed.contains("other.example.com"), "{listed}");

        until_gone(&world, "ada.example.com").await;
        assert_has(&up.fails().await, "run `kubectl tunnel login`");
        assert!(own.is_live().await);
        eventually("the end", async || {
            (!ada.command(env!("CARGO_BIN_EXE_kubectl-tunnel")).arg("list").output().await.unwrap().status.success())
                .then_some(())
        })
        .await;
        assert_has(&ada.refused("list").await, "run `kubectl tunnel login`");
        ada.finish_login(ada.start("login"), ADA).await;
    });
}

#[test]
fn no_lease_of_a_session_lapses_while_the_logins_hostname_is_down() {
    let short_leases = ["leaseTimeoutSec=10", "heartbeatIntervalSec=2", "connector.drainSec=1"];
    isolated(&[&[AT_HOST, "login.access.emailDomains={example.com}"][..], &short_leases].concat(), async |world| {
        until_login_is_served(&world).await;
        let (ada, app) = (Laptop::new(&world).await, App::start());
        ada.log_in(ADA).await;
        let _up = ada.up(&app, "ada").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "ada.example.com", "/"), 200, App::GREETING);

        let namespace = fixed::RELEASE_NAMESPACE;
        world.run_kubectl(&["create", "quota", "no-pods", "--hard=pods=0", "-n", namespace]).await;
        world.run_kubectl(&["delete", "pods", "-l", "app.kubernetes.io/name=cloudflared", "-n", namespace]).await;
        world.gets_as(ADA, HOST, 530).await;
        // A lease that begins now lapses after hers would have.
        let silent = Tunnel::create(&world, "silent", json!({"owner": "dev", "local": {"port": 3000}})).await;
        silent.ready().await;
        silent.gone().await;
        assert!(world.cloudflare().await.record("ada.example.com").is_some());
        traffic.stop().await.assert_none_failed();
    });
}
