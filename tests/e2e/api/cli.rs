//! `logs`, `metrics`, `top` and `list --all`, fed by `up`.

use tokio::process::Command;

use super::client::{sum, text};
use crate::{
    cli::support::{App, Developer, Running, assert_has},
    support::*,
};

#[test]
fn history_needs_no_set_up_and_no_more_than_a_client_certificate() {
    shared(async |world| {
        Developer::without_rights(&world, "dev-cert@example.com").grant().await;
        let start = |arguments: &str| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_kubectl-tunnel"));
            Running::start(command.args(["--context=dev-cert", "-n", &world.namespace]).args(arguments.split(' ')))
        };
        let run = async |arguments: &str| {
            let mut running = start(arguments);
            running.succeeds().await;
            running.stdout()
        };
        let (app, slug) = (App::start(), &world.namespace);
        let host = format!("{slug}.example.com");
        let mut up = start(&format!("up --port {} --url {slug}", app.port));
        up.prints(&host).await;

        let mut follow = start(&format!("logs -f {slug}"));
        world.visit(&host, "/first?token=hush").await.unwrap();
        follow.prints("/first").await;
        // More than one upload holds.
        for _ in 0..250 {
            world.visit(&host, "/missing").await.unwrap();
        }
        let busy = async || {
            let top: Value = serde_json::from_str(&run("top -o json").await).unwrap();
            let mut ours = top.as_array().unwrap().iter().filter(|live| live["tunnel"]["hostname"] == host);
            ours.any(|live| live["lastMinute"]["metrics"]["requests"] == 251).then_some(())
        };
        eventually("top to count them all", busy).await;
        let top = run("top").await;
        assert!(top.lines().any(|line| line.split_whitespace().take(3).eq([&*host, "251", "0"])), "{top}");

        world.visit(&host, "/last").await.unwrap();
        up.interrupt().await;
        follow.succeeds().await;
        assert_eq!(follow.stdout().lines().count(), 252);
        assert!(follow.stdout().ends_with("/last\n") && !follow.stdout().contains("hush"));

        // With no live Tunnel left.
        assert_eq!(run("list").await, "");
        assert_has(&run("list --all").await, "Stopped (user_requested)");
        let last: Value = serde_json::from_str(&run(&format!("logs https://{host}/ --tail 1 -o json")).await).unwrap();
        assert_eq!(text(&last["path"]), "/last");
        assert_eq!(run(&format!("logs {slug} --since 1h")).await, follow.stdout());
        let points: Vec<Value> = serde_json::from_str(&run(&format!("metrics {slug} -o json")).await).unwrap();
        assert_eq!(sum(&points.iter().map(|point| point["requests"].clone()).collect::<Vec<_>>()), 252);
        let chart = run(&format!("metrics {slug}")).await;
        for part in ["Requests: 252, errors: 0", "█", "Latency"] {
            assert_has(&chart, part);
        }

        let colleague = Developer::new(&world).await;
        assert_eq!(colleague.run("list --all").await, "");
        assert_has(&colleague.refused(&format!("logs {slug}")).await, "none of your tunnels");
        assert_has(&colleague.refused("metrics").await, "you have no tunnels");
    });
}
