//! How `up` starts, what it refuses, and how it ends.

use std::fs;

use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::Method;
use rustix::process::Signal;
use sandbox::{
    Effect, Fault,
    test::{Traffic, eventually, shared},
};
use serde_json::json;

use super::support::{App, Developer, Running, assert_has};
use crate::support::Dashboard;

#[test]
fn one_command_gives_a_url_and_ctrl_c_takes_it_away() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.start(&format!("up --port {}", app.port));
        up.prints("\n").await;

        let url = up.stdout();
        let host = url.trim().strip_prefix("https://").unwrap();
        assert_eq!(world.page(host).await.as_deref(), Some(App::GREETING), "the URL works once it is printed");
        assert_eq!(app.received()[0].0.headers["host"], host);
        up.prints(" GET / 200 ").await;
        let (tunnel, cloudflared) = (dev.tunnel().await, up.process().cloudflared());
        assert_eq!(tunnel["spec"]["owner"], dev.name);

        up.interrupt().await;
        assert!(dev.tunnels().await.is_empty());
        let cloudflare = world.control.snapshot().await.unwrap();
        assert_eq!(cloudflare.record(host), None);
        assert_eq!(cloudflare.tunnel(tunnel["status"]["tunnelId"].as_str().unwrap()), None);
        assert_eq!(cloudflared.arguments(), "");
    });
}

#[test]
fn tokens_certificates_and_exec_plugins_all_sign_in() {
    shared(async |world| {
        let (app, sandbox_config) = (App::start(), std::env::var("KUBECONFIG").unwrap());
        let status = json!({"token": world.token_of("dev-b").unwrap()});
        let credential =
            json!({"apiVersion": "client.authentication.k8s.io/v1", "kind": "ExecCredential", "status": status});
        let exec = json!({"apiVersion": credential["apiVersion"], "command": "echo", "args": [credential.to_string()]});
        let by_context = |context| format!("--kubeconfig {sandbox_config} --context {context} -n {}", world.namespace);

        for (user, flags) in
            [("dev-a", by_context("dev-a")), ("dev-cert", by_context("dev-cert")), ("dev-b", String::new())]
        {
            let dev = Developer::without_rights(&world, &format!("{user}@example.com"));
            dev.edit_kubeconfig(|config| config["users"][0]["user"] = json!({"exec": exec}));
            dev.grant().await;
            let mut up = dev.up(&app, &flags).await;
            assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
            assert_eq!(dev.tunnel().await["spec"]["owner"], dev.name);
            up.interrupt().await;
        }
    });
}

#[test]
fn json_lines_tell_the_whole_story() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "-o json --verbose").await;
        let online = up.event("online").await;
        assert_eq!(online["id"], dev.tunnel().await["metadata"]["uid"]);
        assert!(online["region"].is_string(), "{online}");
        assert!(up.event("cloudflared").await["message"].is_string());

        world.visit(&dev.host, "/missing?token=secret").await.unwrap();
        let request = up.event("request").await;
        assert_eq!(
            [&request["path"], &request["status"], &request["error"]],
            [&json!("/missing"), &json!(404), &json!(false)]
        );

        up.process().signal(Signal::TERM);
        up.succeeds().await;
        assert_eq!(up.event("stopped").await["reason"], "interrupted");
        assert_eq!(up.stderr(), "");
        dev.assert_nothing_left().await;
    });
}

#[test]
fn a_signal_during_creation_leaves_nothing() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let rules_fail = Fault::cloudflare(Effect::status(503)).method("PUT").body(&dev.host);
        world.control.add_fault(rules_fail).await.unwrap();

        for (moment, signal) in [("Creating a tunnel", Signal::INT), ("CloudflareError", Signal::TERM)] {
            let mut up = dev.start(&format!("up --port {} --url {} --allow @example.com", app.port, dev.slug));
            up.says(moment).await;
            up.process().signal(signal);
            up.succeeds().await;
            assert_eq!(up.stdout(), "");
            dev.assert_nothing_left().await;
        }
    });
}

#[test]
fn with_no_login_it_serves_before_cloudflare_has_the_rules_and_goes_on_when_they_come() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let rules_fail = Fault::cloudflare(Effect::status(503)).method("PUT").body(&dev.host);
        let fault = world.control.add_fault(rules_fail).await.unwrap();
        let mut up = dev.up(&app, "--verbose").await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        up.says("Not ready: ").await;

        let (cloudflared, mut traffic) = (up.process().cloudflared(), Traffic::default());
        traffic.expect(world.edge(Method::GET, &dev.host, "/"), 200, App::GREETING);
        world.control.remove_fault(fault).await.unwrap();
        up.says("Updated to new configuration").await;
        world.kubectl(&["wait", "--for=condition=Ready", "tunnel", "--all"]).await.unwrap().ok().unwrap();
        assert_eq!((traffic.stop().await.failed, up.process().cloudflared()), (0, cloudflared));
        up.interrupt().await;
    });
}

#[test]
fn with_nowhere_to_write_its_own_rules_it_waits_for_cloudflares() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let slow = Fault::cloudflare(Effect::Delay { ms: 2000 }).method("PUT").body(&dev.host).times(1);
        world.control.add_fault(slow).await.unwrap();
        let mut command = dev.command(&format!("up --port {} --url {}", app.port, dev.slug));
        let mut up = Running::start(command.env("TMPDIR", dev.home.path().join("missing")));
        up.prints(&dev.host).await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        up.interrupt().await;
    });
}

#[test]
fn a_second_hostname_that_cannot_be_had_fails_it_though_the_first_could_serve() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (slug, port) = (&dev.slug, app.port);
        let record = json!({"type": "A", "name": format!("{slug}-taken.example.com"), "content": "192.0.2.1"});
        world.click(Method::POST, "/zones/{zone}/dns_records", record).await;
        let apps = format!("a: {{addr: {port}, url: {slug}}}, b: {{addr: {port}, url: {slug}-taken}}");
        dev.write("tunnels.yaml", &format!("tunnels: {{{apps}}}"));
        assert_has(&dev.refused("up").await, "DnsConflict");
        dev.assert_nothing_left().await;
    });
}

#[test]
fn its_own_rules_end_when_a_login_is_asked_for() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        // Neither the rules nor the login reach Cloudflare.
        for (method, path) in [("PUT", "/configurations$"), ("POST", "/access/apps$")] {
            let fault = Fault::cloudflare(Effect::status(503)).method(method).path(path).body(&dev.host);
            world.control.add_fault(fault).await.unwrap();
        }
        let up = dev.up(&app, "").await;
        let name = dev.tunnel().await["metadata"]["name"].take();
        let login = json!({"spec": {"access": {"emails": ["guest@example.org"]}}}).to_string();
        let patch = ["patch", "tunnel", name.as_str().unwrap(), "--type=merge", "--patch", &login];
        world.kubectl(&patch).await.unwrap().ok().unwrap();

        up.says("The tunnel has changed").await;
        assert_eq!(world.page(&dev.host).await, None);
    });
}

#[test]
fn after_kill_9_cloudflared_dies_too_and_the_lease_cleans_up() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let up = dev.up(&app, "--lease 5").await;
        let cloudflared = up.process().cloudflared();
        up.process().signal(Signal::KILL);

        eventually("cloudflared to end", async || cloudflared.arguments().is_empty().then_some(())).await;
        dev.until_no_tunnel().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn ones_own_url_is_taken_back_from_a_dead_up_and_never_from_a_live_one() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        // The same person, where only heartbeats can tell.
        let elsewhere = Developer::without_rights(&world, &dev.name);
        let first = dev.up(&app, "--lease 24").await;
        let again = format!("up {} --url {}", app.port, dev.slug);
        let advice = format!("Stop it with `kubectl tunnel stop {}`", dev.host);
        assert_has(&dev.refused(&again).await, &advice);
        assert_has(&elsewhere.refused(&again).await, &advice);
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));

        first.process().signal(Signal::KILL);
        let second = dev.up(&app, "--lease 24").await;
        second.says("Removing your abandoned tunnel").await;
        second.process().signal(Signal::KILL);
        let mut third = elsewhere.up(&app, "").await;
        third.says("for its next heartbeat").await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        third.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn a_slug_in_use_fails_and_leaves_its_holder_alone() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let colleague = Developer::without_rights(&world, &format!("other-{}", dev.name));
        colleague.owns("holder", json!({"slug": dev.slug, "local": {"port": 3000}})).await;
        assert_has(&dev.refused(&format!("up --port 3000 --url {}", dev.slug)).await, "SlugConflict");
        assert_eq!(dev.tunnel().await["metadata"]["name"], "holder");
    });
}

#[test]
fn a_full_quota_lists_the_urls_and_stop_all_frees_only_ones_own() {
    shared(async |world| {
        let (dev, names) = (Developer::new(&world).await, ["one", "two", "three", "four", "five"]);
        futures::future::join_all(names.map(|name| dev.owns(name, json!({"local": {"port": 3000}})))).await;

        let complaint = dev.refused("up --port 3000").await;
        let tunnels = dev.tunnels().await;
        let urls = tunnels.iter().map(|tunnel| tunnel["status"]["url"].as_str().unwrap());
        urls.chain(["5/5", "QuotaExceeded"]).for_each(|part| assert_has(&complaint, part));
        assert_eq!(tunnels.len(), 5);

        let colleague = Developer::without_rights(&world, &format!("other-{}", dev.name));
        colleague.owns("theirs", json!({"local": {"port": 8080}})).await;
        assert_eq!(dev.run("stop --all").await.lines().count(), 5);
        assert_eq!(dev.tunnel().await["metadata"]["name"], "theirs");
    });
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        for (arguments, cause) in [
            ("up --port 3000 -n kube-system", "cannot create a tunnel in namespace kube-system"),
            ("up --port 3000 --class other", r#"no operator serves class "other""#),
            ("up --port 3000 --url app.example.net", "HostnameNotAllowed"),
            ("up --port 3000 --cloudflared /bin/false", "cloudflared does not start"),
            ("up --service nowhere:80", "ServiceNotFound"),
        ] {
            assert_has(&dev.refused(arguments).await, cause);
            dev.assert_nothing_left().await;
        }
        let mut without_cloudflared = Running::start(dev.command("up --port 3000").env("PATH", dev.home.path()));
        assert_has(&without_cloudflared.fails().await, "Install it with: curl");
    });
}

#[test]
fn the_token_stays_out_of_sight_and_stray_settings_have_no_effect() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        fs::create_dir(dev.home.path().join(".cloudflared")).unwrap();
        fs::write(dev.home.path().join(".cloudflared/config.yml"), "ingress: [not: valid").unwrap();
        let stray = [("TUNNEL_TOKEN", "stale"), ("TUNNEL_URL", "http://127.0.0.1:1"), ("TUNNEL_LOGLEVEL", "fatal")];
        let mut up = Running::start(dev.command(&format!("up --port {} --url {} -v", app.port, dev.slug)).envs(stray));
        up.prints(&dev.host).await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));

        let secret = dev.tunnel().await["status"]["secretName"].take();
        let get = ["get", "secret", secret.as_str().unwrap(), "-o", "jsonpath={.data.token}"];
        let token = BASE64_STANDARD.decode(world.kubectl(&get).await.unwrap().ok().unwrap()).unwrap();
        let arguments = up.process().cloudflared().arguments();
        up.interrupt().await;
        assert_has(&up.stderr(), "Registered tunnel connection");
        assert!(![arguments, up.stdout(), up.stderr()].concat().contains(str::from_utf8(&token).unwrap()));
    });
}

#[test]
fn a_service_gets_a_leased_tunnel_without_a_local_cloudflared() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let run = ["run", "web", "--image=traefik/whoami", "--port=80", "--expose"];
        world.kubectl(&run).await.unwrap().ok().unwrap();

        let arguments = format!("up --service web:80 --url {} --host-header web.test", dev.slug);
        let mut up = Running::start(dev.command(&arguments).env("PATH", dev.home.path()));
        up.prints(&dev.host).await;
        let page = eventually("the Service's page", async || world.page(&dev.host).await).await;
        assert_has(&page, "Hostname: web");
        assert_has(&page, "web.test");
        assert_eq!(dev.tunnel().await["spec"]["lease"], json!({}));

        up.interrupt().await;
        dev.until_no_tunnel().await;
    });
}

#[test]
fn a_time_limit_ends_the_command() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.start(&format!("up --port {} --url {} --ttl 4s -o json", app.port, dev.slug));
        up.succeeds().await;
        assert_eq!(up.event("stopped").await["reason"], "ttl_expired");
        dev.until_no_tunnel().await;
    });
}

#[test]
fn only_those_allowed_get_through_the_login() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "--allow guest@example.org --allow @example.com").await;
        up.says("Visitors must log in: guest@example.org, anyone @example.com").await;

        assert_eq!(world.visit(&dev.host, "/").await.unwrap().status, 302);
        for (visitor, status) in [("guest@example.org", 200), ("anyone@example.com", 200), ("other@example.org", 403)] {
            assert_eq!(world.visit_as(visitor, &dev.host, "/").await.unwrap().status, status, "{visitor}");
        }
        assert_eq!(app.received().len(), 2);

        up.interrupt().await;
        assert_eq!(world.control.snapshot().await.unwrap().app(&dev.host), None);
    });
}
