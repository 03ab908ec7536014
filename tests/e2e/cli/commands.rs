//! `list`, `stop`, `keepalive`, and what needs no cluster.

use std::{collections::HashSet, process::Command};

use rustix::process::Signal;
use sandbox::test::{eventually, shared};
use serde_json::{Value, json};

use super::support::{Developer, assert_has};
use crate::support::Cluster;

/// The exit code and all the output of a run that has no kubeconfig.
fn offline(arguments: &[&str]) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_kubectl-tunnel"))
        .args(arguments)
        .env_clear()
        .env("KUBECONFIG", "/nowhere")
        .output();
    let output = output.unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn the_version_and_completions_need_no_cluster() {
    assert_eq!(offline(&["--version"]), (0, format!("kubectl-tunnel {}\n", env!("CARGO_PKG_VERSION"))));
    for shell in ["bash", "zsh", "fish"] {
        let (code, script) = offline(&["completion", shell]);
        assert_eq!(code, 0);
        assert_has(&script, "host-header");
    }
}

#[test]
fn kubectl_completes_the_plugins_commands_flags_and_values() {
    shared(async |world| {
        let dev = Developer::without_rights(&world, "anyone");
        let helper = dev.home.path().join("kubectl_complete-tunnel");
        let install = format!("kubectl tunnel completion kubectl > {0} && chmod +x {0}", helper.display());
        world.run("sh", &["-c", &install], "").await.unwrap().ok().unwrap();

        for (typed, expected) in [("do", "doctor"), ("up --hos", "--host-header"), ("up -o j", "json")] {
            let complete = format!("PATH={}:$PATH kubectl __complete tunnel {typed}", dev.home.path().display());
            let candidates = world.run("sh", &["-c", &complete], "").await.unwrap().ok().unwrap();
            assert_eq!(candidates, format!("{expected}\n:4\n"));
        }
    });
}

#[test]
fn the_names_of_tunnels_are_completed() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.owns("mine", json!({"slug": dev.slug, "local": {"port": 3000}})).await;
        assert_eq!(dev.run("__complete -- stop mi").await, "mine\n:4\n");
        assert_eq!(dev.run(&format!("__complete -- logs {}", dev.slug)).await, format!("{}\n:4\n", dev.host));

        let typed = format!("COMP_WORDS=(kubectl-tunnel stop -n {} mi) COMP_CWORD=4", world.namespace);
        let script = format!(
            r#"source <(kubectl-tunnel completion bash); {typed}; _kubectl_tunnel_names kubectl-tunnel mi x; echo "${{COMPREPLY[*]}}""#
        );
        assert_eq!(world.run("bash", &["-c", &script], "").await.unwrap().ok().unwrap(), "mine\n");
    });
}

#[test]
fn bad_input_is_named_before_anything_is_tried() {
    for (arguments, cause) in [
        ("up", "say what to serve"),
        ("3000", "`kubectl tunnel up 3000`"),
        ("up --port localhost:3000", "`kubectl tunnel up localhost:3000`"),
        ("authtoken abc", "your kubeconfig signs you in"),
        ("http 3000 --oauth google", "use --allow"),
        ("up 3000 --basic-auth ada", "KUBECTL_TUNNEL_PASSWORD"),
        ("up 3000 --exempt /hook", "needs --allow"),
        ("up 3000 --cidr-allow office", "is not an address"),
        ("up 3000 --service-token abc.access", "never its client id"),
        ("up 3000 --request-header-remove content-length", "frames the message"),
        ("tcp 5432 --basic-auth ada:secret", "protect them with --allow"),
        ("up --service web --cidr-allow 10.0.0.0/8", "do not pass this machine"),
        ("up --port 0", "from 1 to 65535"),
        ("up --port 65536", "from 1 to 65535"),
        ("up --port 3000 --service web", "cannot be used with"),
        ("up --port 3000 --url My_App", "is not a slug"),
        ("up --port 3000 --host-header a/b", "give `rewrite`, or a host"),
        ("up --port 3000 --allow example.com", "a whole domain as @example.com"),
        ("up --port 3000 --ttl 90", "such as 2h"),
        ("up --port 3000 --lease 2s", "from 3s to 30d"),
        ("up --service web:0", "from 1 to 65535"),
        ("list -n a/b", "lower-case letters"),
    ] {
        let (code, complaint) = offline(&arguments.split(' ').collect::<Vec<_>>());
        assert_eq!(code, 2, "{arguments}");
        assert_has(&complaint, cause);
    }
    for flag in ["--token", "--server", "-s"] {
        let (code, complaint) = offline(&[flag, "hunter2.b.c", "up", "3000"]);
        assert!(code == 2 && complaint.contains(flag) && !complaint.contains("hunter2"), "{complaint}");
    }
    let (code, complaint) = offline(&["list"]);
    assert_eq!(code, 1);
    assert_has(&complaint, "cannot use the kubeconfig");
}

#[test]
fn a_broken_kubeconfig_is_located_but_not_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "users: [{user: {token: hunter2\n").unwrap();
    let (_, complaint) = offline(&["list", "--kubeconfig", file.path().to_str().unwrap()]);
    assert!(complaint.contains("line ") && !complaint.contains("hunter2"), "{complaint}");
}

#[test]
fn list_shows_a_table_or_json_and_runs_under_kubectl() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        assert_eq!((dev.run("list").await.as_str(), dev.run("list -o json").await.as_str()), ("", "[]\n"));
        dev.owns("mine", json!({"slug": dev.slug, "local": {"port": 3000}})).await;
        let colleague = Developer::without_rights(&world, &format!("other-{}", dev.name));
        colleague.owns("theirs", json!({"local": {"port": 8080}})).await;

        let (table, url) = (dev.run("list").await, format!("https://{}", dev.host));
        let row: Vec<_> = table.lines().find(|row| row.starts_with("mine")).unwrap().split_whitespace().collect();
        assert_eq!(row[..5], ["mine", &url, "localhost:3000", "Active", &dev.name]);
        assert_has(&table, "theirs");

        let mine: Vec<Value> = serde_json::from_str(&dev.run("list --mine -o json").await).unwrap();
        assert_eq!(mine.iter().map(|row| &row["url"]).collect::<Vec<_>>(), [&url]);
        assert_has(&dev.refused("list -A").await, "forbidden");
        let everywhere = world.run("kubectl", &["tunnel", "list", "-A"], "").await.unwrap().ok().unwrap();
        assert_has(&everywhere, &url);
    });
}

#[test]
fn stop_takes_a_name_slug_hostname_or_id_but_not_a_colleagues_tunnel() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let slug = |name| format!("{}-{name}", dev.slug);
        let own = |name| dev.owns(name, json!({"slug": slug(name), "local": {"port": 3000}}));
        futures::future::join_all(["a", "b", "c", "d", "e"].map(own)).await;
        let tunnels = dev.tunnels().await;

        let colleague = Developer::without_rights(&world, &format!("other-{}", dev.name));
        colleague.grant().await;
        assert_has(&colleague.refused("stop a").await, "cannot stop a");
        assert_has(&dev.refused("stop nothing").await, "no tunnel in namespace");

        let (uid, id) =
            (tunnels[3]["metadata"]["uid"].as_str().unwrap(), tunnels[4]["status"]["tunnelId"].as_str().unwrap());
        let stopped = dev.run(&format!("stop a {} https://{}.example.com {uid} {id}", slug("b"), slug("c"))).await;
        assert_eq!(stopped.lines().map(|line| &line[8..9]).collect::<String>(), "abcde");
        dev.assert_nothing_left().await;
    });
}

#[test]
fn keepalive_holds_a_lease_until_it_is_interrupted() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.owns("preview", json!({"local": {"port": 3000}})).await;
        let mut keepalive = dev.start("keepalive preview");
        keepalive.says("Holding the lease of preview").await;
        let shorten =
            ["patch", "tunnel", "preview", "--type=merge", "-p", r#"{"spec": {"lease": {"timeoutSeconds": 4}}}"#];
        world.run_kubectl(&shorten).await;

        let mut heartbeats = HashSet::new();
        eventually("more heartbeats than one lease lasts", async || {
            heartbeats.insert(dev.tunnel().await["metadata"]["annotations"]["tunnel-operator.dev/heartbeat"].take());
            (heartbeats.len() > 6).then_some(())
        })
        .await;
        keepalive.interrupt().await;
        dev.until_no_tunnel().await;
    });
}

#[test]
fn keepalive_needs_only_get_and_patch_and_never_holds_a_namesake() {
    shared(async |world| {
        let job = Developer::without_rights(&world, &format!("job-{}", world.namespace));
        let role = ["create", "role", "job", "--verb=get,patch", "--resource=tunnels", "--resource-name=preview"];
        world.run_kubectl(&role).await;
        world.run_kubectl(&["create", "rolebinding", "job", "--role=job", "--user", &job.name]).await;
        let spec = json!({"local": {"port": 3000}, "lease": {"timeoutSeconds": 15}});
        job.owns("preview", spec.clone()).await;
        let mut keepalive = job.start("keepalive preview");
        keepalive.says("Holding").await;

        keepalive.process().signal(Signal::STOP);
        world.run_kubectl(&["delete", "tunnel", "preview"]).await;
        job.owns("preview", spec).await;
        keepalive.process().signal(Signal::CONT);
        keepalive.succeeds().await;
        assert_eq!(job.tunnel().await["metadata"]["annotations"]["tunnel-operator.dev/heartbeat"], Value::Null);
    });
}

#[test]
fn keepalive_refuses_what_it_cannot_hold_and_ends_with_its_tunnel() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.owns("preview", json!({"local": {"port": 3000}})).await;
        let permanent = "{apiVersion: tunnel-operator.dev/v1alpha1, kind: Tunnel, metadata: {name: shop}, spec: {service: {name: web}}}";
        world.apply(&format!("---\n{permanent}")).await.unwrap().ok().unwrap();
        assert_has(&dev.refused("keepalive shop").await, "shop has no lease");

        let colleague = Developer::without_rights(&world, &format!("other-{}", dev.name));
        colleague.grant().await;
        assert_has(&colleague.refused("keepalive preview").await, "cannot renew the lease of preview");

        let mut keepalive = dev.start("keepalive preview");
        keepalive.says("Holding").await;
        dev.run("stop preview").await;
        keepalive.succeeds().await;
        assert_has(&keepalive.stderr(), "preview was stopped");
    });
}
