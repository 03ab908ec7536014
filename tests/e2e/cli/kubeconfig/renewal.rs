//! `up` outlives each kind of credential, and the username that came with it.

use std::fs;

use chrono::Utc;
use rcgen::KeyPair;
use rustix::process::Signal;
use sandbox::{
    Effect, Fault, World,
    test::{eventually, shared},
};
use serde_json::{Value, json};

use crate::{
    cli::support::{App, Developer, Helper, assert_has, certificate::issue, revocable},
    support::Cluster,
};

/// A developer whose rights come from a group, as they do where usernames change.
async fn member(world: &World) -> Developer {
    let (dev, group) = (Developer::new(world).await, world.namespace.as_str());
    let bind = ["create", "rolebinding", "group", "--clusterrole=tunnel-operator-developer", "--group", group];
    world.run_kubectl(&bind).await;
    dev
}

/// A helper's status with a new key, which asks to be renewed every two seconds.
fn certificate(dev: &Developer, user: &str, seconds: i64) -> Value {
    let key = KeyPair::generate().unwrap();
    let certificate = issue(&key, user, &dev.world.namespace, seconds);
    json!({"clientCertificateData": certificate, "clientKeyData": key.serialize_pem(), "expirationTimestamp": "@soon@"})
}

#[test]
fn a_token_with_no_expiry_is_renewed_when_it_is_refused_and_a_token_file_is_read_again() {
    shared(async |world| {
        let name = revocable::username(&world);
        let [by_helper, mut by_file] = [&name, &name].map(|name| Developer::without_rights(&world, name));
        by_helper.grant().await;
        (by_file.slug, by_file.host) = (format!("f{}", by_file.slug), format!("f{}", by_file.host));
        let (app, old) = (App::start(), revocable::token(&world, "old").await);
        let (helper, file) = (Helper::install(&by_helper, json!({"token": old})), by_file.home.path().join("token"));
        fs::write(&file, &old).unwrap();
        by_file.edit_kubeconfig(|config| config["users"][0]["user"] = json!({"tokenFile": "token"}));
        let ups = tokio::join!(by_helper.up(&app, "--lease 9s"), by_file.up(&app, "--lease 9s"));

        let new = revocable::token(&world, "new").await;
        helper.gives(json!({"token": new}));
        fs::write(&file, new).unwrap();
        revocable::revoke(&world, "old", &old).await;
        by_helper.until_heartbeats(1).await;
        for mut up in <[_; 2]>::from(ups) {
            up.interrupt().await;
            assert!(!up.stderr().contains("heartbeat"), "{}", up.stderr());
        }
        assert_eq!(helper.runs(), 2);
        by_helper.assert_nothing_left().await;
    });
}

#[test]
fn certificate_files_that_are_replaced_are_used_before_the_old_certificate_expires() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let write = |seconds| {
            let key = KeyPair::generate().unwrap();
            fs::write(dev.home.path().join("crt"), issue(&key, &dev.name, "staff", seconds)).unwrap();
            fs::write(dev.home.path().join("key"), key.serialize_pem()).unwrap();
            Utc::now().timestamp() + seconds
        };
        dev.edit_kubeconfig(|config| {
            config["users"][0]["user"] = json!({"client-certificate": "crt", "client-key": "key"})
        });
        let expiry = write(8);
        let mut up = dev.start(&format!("up --port {} --url {} --lease 9s", app.port, dev.slug));
        up.says("Creating a tunnel").await;
        write(600);

        up.prints(&dev.host).await;
        eventually("the first certificate to expire", async || (Utc::now().timestamp() > expiry).then_some(())).await;
        dev.until_heartbeats(1).await;
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn visitors_and_heartbeats_go_on_while_a_login_waits_or_fails() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let helper = Helper::install(&dev, certificate(&dev, &dev.name, 600));
        let mut up = dev.up(&app, "--lease 6s").await;

        helper.first("echo Open your browser >&2; until [ -e cancelled ]; do sleep 0.1; done; exit 1");
        up.says("Open your browser").await;
        let runs = helper.runs();
        dev.until_heartbeats(2).await;
        assert_eq!((world.page(&dev.host).await.as_deref(), helper.runs()), (Some(App::GREETING), runs));

        fs::write(dev.home.path().join("cancelled"), "").unwrap();
        up.says("Cannot renew your credentials, retrying: the credential helper sh failed").await;
        helper.first("echo Welcome back >&2");
        up.says("Welcome back").await;
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn after_a_change_of_username_the_same_tunnel_serves_and_the_exit_says_what_becomes_of_it() {
    shared(async |world| {
        let (dev, app) = (member(&world).await, App::start());
        let helper = Helper::install(&dev, certificate(&dev, &dev.name, 600));
        let mut up = dev.up(&app, "--lease 6s").await;
        let first = dev.tunnel().await["metadata"]["uid"].take();

        helper.gives(certificate(&dev, "renamed", 600));
        let held = async {
            up.says("You are now renamed").await;
            dev.until_heartbeats(4).await;
        };
        let visits = eventually("a visit to fail", async || world.page(&dev.host).await.is_none().then_some(()));
        tokio::select! {
            () = held => {}
            () = visits => panic!("a visit failed"),
        }
        assert_eq!(dev.tunnel().await["metadata"]["uid"], first);

        up.interrupt().await;
        assert_has(&up.stderr(), "It ends when its lease lapses, within 6s");
        dev.until_no_tunnel().await;
    });
}

#[test]
fn after_a_change_of_username_a_lapsed_tunnel_comes_back_under_the_new_one() {
    shared(async |world| {
        let (dev, app) = (member(&world).await, App::start());
        let helper = Helper::install(&dev, certificate(&dev, &dev.name, 600));
        let mut up = dev.up(&app, "--lease 5s").await;

        let (laptop, renamed) = ([up.process(), up.process().cloudflared()], format!("new-{}", dev.name));
        laptop.iter().for_each(|process| process.signal(Signal::STOP));
        helper.gives(certificate(&dev, &renamed, 600));
        dev.until_no_tunnel().await;
        laptop.iter().rev().for_each(|process| process.signal(Signal::CONT));

        eventually("the same URL", async || world.page(&dev.host).await).await;
        assert_eq!(dev.tunnel().await["spec"]["owner"], renamed);
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn a_change_of_username_before_the_token_is_read_leads_to_a_new_tunnel() {
    shared(async |world| {
        let (dev, app) = (member(&world).await, App::start());
        let helper = Helper::install(&dev, certificate(&dev, &dev.name, 600));
        let secrets = format!("/namespaces/{}/secrets", world.namespace);
        let no_token = Fault::kubernetes(Effect::status(503)).writes_only().path(secrets);
        let no_token = world.control.add_fault(no_token).await.unwrap();
        // The lease outlasts the operator's longest pause between two tries.
        let mut up = dev.start(&format!("up --port {} --url {} --lease 24s", app.port, dev.slug));
        eventually("the Tunnel", async || dev.tunnels().await.pop()).await;

        helper.gives(certificate(&dev, &format!("new-{}", dev.name), 600));
        up.says("A heartbeat failed").await;
        world.control.remove_fault(no_token).await.unwrap();
        up.says("Your username changed before").await;
        up.prints(&dev.host).await;
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn keepalive_outlasts_a_change_of_username_and_still_sees_a_stop() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let helper = Helper::install(&dev, certificate(&dev, &dev.name, 600));
        dev.owns("held", json!({"local": {"port": 1}, "lease": {"timeoutSeconds": 9}})).await;
        let mut keepalive = dev.start("keepalive held");
        keepalive.says("Holding").await;
        dev.until_heartbeats(1).await;

        // This name has no rights at all.
        helper.gives(certificate(&dev, "stranger", 600));
        keepalive.says("You are now stranger").await;
        world.run_kubectl(&["delete", "tunnel", "held"]).await;
        keepalive.succeeds().await;
        assert_has(&keepalive.stderr(), "held was stopped");
    });
}

#[test]
fn an_owner_whose_rights_are_taken_away_does_not_fall_back_on_the_run_token() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let up = dev.up(&app, "--lease 5s").await;
        world.run_kubectl(&["delete", "rolebinding", &dev.name]).await;
        up.says("A heartbeat failed").await;
        dev.until_no_tunnel().await;
    });
}
