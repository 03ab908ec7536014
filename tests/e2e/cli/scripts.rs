//! `up` and `stop` in a script or a CI job.

use rustix::process::Signal;

use super::support::{App, Developer, Running, assert_has};
use crate::support::*;

/// `up`, with a shell script as its command.
fn up_with(dev: &Developer, arguments: &str, script: &str) -> Running {
    Running::start(dev.command(&format!("up {arguments} -- sh -c")).arg(script))
}

#[test]
fn a_command_gets_the_url_and_the_tunnel_ends_with_it() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let target = format!("{} --url {}", app.port, dev.slug);
        let visit = r#"echo "$TUNNEL_URL"; curl -fsS "$SANDBOX_EDGE_URL" -H "Host: ${TUNNEL_URL#https://}"; exit 7"#;
        let mut up = up_with(&dev, &target, visit);
        assert_eq!(up.exit().await.code(), Some(7));
        assert_eq!(up.stdout(), format!("https://{}\n{}\n", dev.host, App::GREETING));
        dev.assert_nothing_left().await;

        let mut missing = dev.start(&format!("up {target} -- no-such-program"));
        assert_eq!(missing.exit().await.code(), Some(127));
        assert_has(&missing.stderr(), "cannot run \"no-such-program\"");
        dev.assert_nothing_left().await;

        dev.write(
            "tunnels.yaml",
            &format!("tunnels: {{web: {{addr: 1, url: {}}}, my-api: {{addr: 2, path: /api}}}}", dev.slug),
        );
        let mut up = up_with(&dev, "", r#"echo "$TUNNEL_URL $TUNNEL_URL_MY_API""#);
        up.succeeds().await;
        assert_eq!(up.stdout(), format!("https://{0} https://{0}/api\n", dev.host));
    });
}

#[test]
fn a_command_ends_with_its_tunnel_and_is_never_taken_for_a_success() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let (target, script) = (format!("3000 --url {}", dev.slug), "echo started; exec sleep 600");
        let mut cancelled = up_with(&dev, &target, script);
        cancelled.prints("started").await;
        cancelled.process().signal(Signal::TERM);
        assert_eq!(cancelled.exit().await.code(), Some(128 + 15));
        dev.assert_nothing_left().await;

        let mut stopped = up_with(&dev, &target, script);
        stopped.prints("started").await;
        assert_has(&dev.run(&format!("stop --ignore-not-found {} other", dev.slug)).await, "Stopped");
        assert_has(&stopped.fails().await, "the tunnel ended before the command had finished");
        assert_eq!(dev.run(&format!("stop --ignore-not-found {}", dev.slug)).await, "");
        assert_has(&dev.refused(&format!("stop {}", dev.slug)).await, "no tunnel");
        assert_has(&dev.refused("stop --ignore-not-found web -n kube-system").await, "forbidden");

        let mut refused = up_with(&dev, "3000 --url a.example.net", script);
        assert_has(&refused.fails().await, "HostnameNotAllowed");
        assert_eq!(refused.stdout(), "");
    });
}

#[test]
fn the_references_script_leaves_no_url_when_a_step_fails() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let page = include_str!("../../../docs/reference/cli.md");
        let script =
            page.split("```sh\n").find(|block| block.starts_with("exec 3<")).unwrap().split("```").next().unwrap();
        let mut bash = tokio::process::Command::new("bash");
        bash.args(["-ec", &format!("curl() {{ return 22; }}\n{script}")]).env("KUBECONFIG", dev.kubeconfig());
        let mut job = Running::start(bash.env("HOME", dev.home.path()));
        assert_eq!(job.exit().await.code(), Some(22));
        assert_has(&job.stderr(), "Forwarding https://");
        dev.assert_nothing_left().await;
    });
}

#[test]
fn each_protocols_help_has_only_its_own_targets_and_flags() {
    let help = |command: &str| {
        chart::output_of(std::process::Command::new(env!("CARGO_BIN_EXE_kubectl-tunnel")).args([command, "--help"]))
            .stdout
    };
    for command in ["tcp", "ssh"] {
        let text = help(command);
        assert!(text.contains("--allow") && !text.contains("folder") && !text.contains("--basic-auth"), "{text}");
    }
    assert_has(&help("http"), "unix:SOCKET or a folder");
}
