//! The README's own commands, from an empty cluster to a served request and back.

use super::helm::bare;
use crate::{cli::support::assert_has, docs::commands_after, support::*};

const README: &str = include_str!("../../../README.md");

#[test]
fn the_readme_installs_serves_and_uninstalls() {
    follow(Versions::Newest, "v1.37.", "v4.");
}

pub fn follow(versions: Versions, kubernetes: &str, helm: &str) {
    isolated_with(bare(Some(versions)), async |world| {
        assert_has(&world.run_kubectl(&["version"]).await, &format!("Server Version: {kubernetes}"));
        assert!(world.helm(&["version", "--short"]).await.unwrap().stdout.starts_with(helm));
        install_and_serve(&world).await;
        uninstall(&world).await;
    });
}

pub async fn install_and_serve(world: &World) {
    run_step(world, "Install the chart**").await;
    assert_has(&run_step(world, "Make a Tunnel.**").await, "Hostname: web-");
}

pub async fn uninstall(world: &World) {
    run_step(world, "**To uninstall**").await;
    assert!(world.cloudflare().await.is_empty());
}

async fn run_step(world: &World, heading: &str) -> String {
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, format!("{}\n", fixed::API_TOKEN)).unwrap();
    let account = format!("{} --set cloudflare.baseUrl={}", fixed::ACCOUNT_ID, fixed::cloudflare_url());
    let script = commands_after(README, heading)
        .replace("./token.txt", token.path().to_str().unwrap())
        .replace("YOUR_ACCOUNT_ID", &account)
        .replace("curl https://web.example.com", r#"curl -H 'Host: web.example.com' "$SANDBOX_EDGE_URL""#);
    world.run("sh", &["-ec", &script], "").await.unwrap().ok().unwrap()
}
