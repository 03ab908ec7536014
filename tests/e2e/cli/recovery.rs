//! What `up` outlasts, and what it must not.

use reqwest::Method;
use rustix::process::Signal;
use sandbox::test::{eventually, isolated, shared};
use serde_json::json;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

use super::support::{App, Developer, assert_has};
use crate::support::Cluster;

#[test]
fn a_crashed_cloudflared_is_restarted() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "").await;
        up.process().cloudflared().signal(Signal::KILL);

        up.says("cloudflared ended").await;
        up.says_twice("Forwarding").await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        up.interrupt().await;
    });
}

#[test]
fn after_sleeping_past_the_lease_the_same_url_comes_back_even_on_a_full_quota() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let others = ["a", "b", "c", "d"]
            .map(|name| dev.owns(name, json!({"local": {"port": 1}, "lease": {"timeoutSeconds": 600}})));
        futures::future::join_all(others).await;
        let mut up = dev.start(&format!("up --port {} --lease 5s --ttl 1h", app.port));
        up.prints("\n").await;
        let host = up.stdout().trim().replace("https://", "");

        let laptop = [up.process(), up.process().cloudflared()];
        laptop.iter().for_each(|process| process.signal(Signal::STOP));
        eventually("the lease to lapse", async || (dev.tunnels().await.len() == 4).then_some(())).await;
        laptop.iter().rev().for_each(|process| process.signal(Signal::CONT));

        up.says("The lease lapsed").await;
        eventually("the same URL", async || world.page(&host).await).await;
        let ttl =
            dev.tunnels().await.iter().find_map(|tunnel| tunnel["spec"]["ttl"].as_str().map(String::from)).unwrap();
        assert!(ttl.strip_suffix('s').unwrap().parse::<u32>().unwrap() < 3600, "the time asleep counts: {ttl}");
        up.interrupt().await;
        assert_eq!(dev.tunnels().await.len(), 4);
    });
}

#[test]
fn a_tunnel_that_was_stopped_while_its_machine_was_offline_does_not_come_back() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let network = unreliable_network(&dev).await;
        let mut up = dev.up(&app, "--lease 9s").await;

        network.send_replace(false);
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;
        // It stays offline until a lease as long as its own has lapsed.
        dev.owns("clock", json!({"local": {"port": 1}, "lease": {"timeoutSeconds": 9}})).await;
        dev.until_no_tunnel().await;
        network.send_replace(true);
        up.succeeds().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn failed_heartbeats_are_retried_and_a_long_outage_is_survived() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let network = unreliable_network(&dev).await;
        let mut up = dev.up(&app, "--lease 6s").await;
        let first = dev.tunnel().await["metadata"]["uid"].take();

        network.send_replace(false);
        up.says("A heartbeat failed, retrying").await;
        network.send_replace(true);
        up.says("Heartbeats are getting through again").await;
        assert_eq!(dev.tunnel().await["metadata"]["uid"], first);

        network.send_replace(false);
        dev.until_no_tunnel().await;
        network.send_replace(true);
        up.says("The lease lapsed").await;
        eventually("the same URL", async || world.page(&dev.host).await).await;
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn a_tunnel_deleted_on_purpose_ends_the_command() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "").await;
        assert_has(&dev.run(&format!("stop {}", dev.slug)).await, "Stopped up-");

        up.succeeds().await;
        assert_has(&up.stderr(), "stopped from elsewhere");
        dev.assert_nothing_left().await;
    });
}

#[test]
fn when_the_operator_replaces_the_cloudflare_tunnel_the_new_token_is_used() {
    isolated(&["driftIntervalSec=2"], async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "").await;
        let id = dev.tunnel().await["status"]["tunnelId"].take();
        let path = format!("/accounts/{{account}}/cfd_tunnel/{}?cascade=true", id.as_str().unwrap());
        world.dashboard(Method::DELETE, &path).send().await.unwrap().error_for_status().unwrap();

        up.says("The tunnel has a new token").await;
        eventually("the same URL", async || world.page(&dev.host).await).await;
        up.interrupt().await;
    });
}

/// Puts a switch between the developer and the API server. While it is off, connections are cut.
async fn unreliable_network(dev: &Developer) -> watch::Sender<bool> {
    let (switch, relay) = (watch::Sender::new(true), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut server = String::new();
    dev.edit_kubeconfig(|config| {
        let cluster = &mut config["clusters"][0]["cluster"];
        server = cluster["server"].as_str().unwrap().replace("https://", "");
        cluster["tls-server-name"] = json!(server.split(':').next());
        cluster["server"] = json!(format!("https://{}", relay.local_addr().unwrap()));
    });
    let state = switch.subscribe();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = relay.accept().await {
            let (mut far, mut state) = (TcpStream::connect(&server).await.unwrap(), state.clone());
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    _ = state.wait_for(|on| !on) => {}
                    _ = copy_bidirectional(&mut near, &mut far) => {}
                }
            });
        }
    });
    switch
}

#[test]
fn logs_follow_a_url_through_a_sleep_past_its_lease() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "--lease 4s").await;
        let mut logs = dev.start(&format!("logs -f {}", dev.host));
        world.visit(&dev.host, "/before").await.unwrap();
        logs.prints("/before").await;

        up.process().signal(Signal::STOP);
        logs.says("Waiting for it to come back").await;
        up.process().signal(Signal::CONT);
        up.says_twice("Forwarding").await;
        world.visit(&dev.host, "/after").await.unwrap();
        logs.prints("/after").await;
        for arguments in [format!("logs {}", dev.host), format!("logs --since 1h {}", dev.slug), "logs".into()] {
            let paths: Vec<String> =
                dev.run(&arguments).await.lines().map(|line| line.rsplit(' ').next().unwrap().into()).collect();
            assert_eq!(paths, ["/before", "/after"], "{arguments}");
        }
        up.interrupt().await;
        logs.succeeds().await;
        assert_eq!(logs.stdout().lines().count(), 2);
    });
}
