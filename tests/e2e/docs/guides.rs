//! Each guide's commands, in order and as they are written.

use std::time::Duration;

use tokio::process::Command;

use super::page;
use crate::{
    cli::support::{Developer, Running, assert_has},
    support::*,
};

/// There is no DNS or TLS here, so the edge is told the hostname.
const CURL: &str = r#"curl() {
    local url=${1#https://}; local host=${url%%/*}; shift
    command curl --silent --show-error --fail -H "Host: $host" "$SANDBOX_EDGE_URL${url#"$host"}" "$@"
}"#;
/// They need the network, a browser and the Prometheus Operator. The module `people` runs the login.
const NOT_RUN: [&str; 3] = ["cargo install", "tunnel login", "monitoring.serviceMonitor.enabled"];

/// Returns all that the commands print.
async fn follow(world: &World, guide: &str) -> String {
    follow_text(world, &page(format!("docs/guides/{guide}.md")), "").await
}

/// `prelude` runs before each block.
async fn follow_text(world: &World, text: &str, prelude: &str) -> String {
    let (mut printed, mut running) = (String::new(), Vec::new());
    let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    for block in blocks.filter(|block| !NOT_RUN.iter().any(|words| block.contains(words))) {
        let folder = std::env::temp_dir().join(&world.namespace);
        let block = block.replace("YOUR_ACCOUNT_ID", fixed::ACCOUNT_ID).replace("NEW_TAG", "next");
        let script = format!("{CURL}\n{prelude}\n{}", block.replace("/tmp/", &format!("{}-", folder.display())));
        if block.contains("# runs until stopped") {
            let up =
                Running::start(Command::new("bash").args(["-ec", &script]).current_dir(env!("CARGO_MANIFEST_DIR")));
            up.prints("https://").await;
            running.push(up);
        } else {
            let output = world.run("bash", &["-ec", &script], "").await.unwrap();
            assert!(output.success, "{block}{output:?}");
            printed += &output.stdout;
        }
    }
    for mut up in running {
        up.succeeds().await;
    }
    printed
}

fn in_a_sandbox(gateway_api: GatewayApi, body: impl AsyncFnOnce(World)) {
    isolated_with_within(Duration::from_secs(480), Setup { gateway_api, ..Setup::default() }, body);
}

#[test]
fn a_service_and_a_laptop_are_published_and_a_tunnel_moves_in() {
    in_a_sandbox(GatewayApi::Absent, async |world| {
        let printed = follow(&world, "service").await;
        ["Hostname: web-", "Hostname: api-", "302 Found"].iter().for_each(|text| assert_has(&printed, text));
        let printed = follow(&world, "laptop").await;
        ["kind: Tunnel", "https://my-app.example.com"].iter().for_each(|text| assert_has(&printed, text));
        assert!(world.cloudflare().await.is_empty());

        follow(&world, "moving-in").await;
        world.reaches("shop.example.com", "web").await;
    });
}

#[test]
fn an_ingress_and_a_gateway_are_published_and_the_operator_is_upgraded() {
    in_a_sandbox(GatewayApi::Installed, async |world| {
        let printed = follow(&world, "ingress-and-gateway").await;
        ["Hostname: web-", "Hostname: canary-", "GET /start"].iter().for_each(|text| assert_has(&printed, text));
        eventually("the cleanup", async || world.cloudflare().await.is_empty().then_some(())).await;
        assert_has(&follow(&world, "operate").await, "STATUS: deployed");
    });
}

#[test]
fn ci_previews_six_pull_requests_and_runs_tests_with_the_role_that_it_is_given() {
    in_a_sandbox(GatewayApi::Absent, async |world| {
        let guide = page("docs/guides/ci.md");
        let (set_up, jobs) = guide.split_once("## A preview").unwrap();
        let (on_push, the_rest) = jobs.split_once("When the pull request closes").unwrap();
        follow_text(&world, set_up, "").await;

        let account = Developer::without_rights(&world, "system:serviceaccount:default:ci");
        account.edit_kubeconfig(|file| file["contexts"][0]["context"]["namespace"] = json!("default"));
        let job =
            |number: usize| format!("export KUBECONFIG={} PR={number} COMMIT=abc", account.kubeconfig().display());
        let push = async |number| follow_text(&world, on_push, &job(number)).await;
        for printed in futures::future::join_all((1..=6).map(push)).await {
            assert_has(&printed, "Hostname: web-");
        }
        assert_has(&follow_text(&world, the_rest, &job(6)).await, "Stopped pr-6");
        assert_has(&follow_text(&world, the_rest, &job(6)).await, "Testing https://");
        world
            .run("bash", &["-ec", &format!("{}; kubectl apply -f examples/preview.yaml", job(0))], "")
            .await
            .unwrap()
            .ok()
            .unwrap();
    });
}
