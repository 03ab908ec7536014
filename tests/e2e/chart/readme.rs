//! The README's own commands, from an empty cluster to a served request and back.

use super::helm::bare;
use crate::{cli::support::assert_has, support::*};

const README: &str = include_str!("../../../README.md");

#[test]
fn the_readme_installs_serves_and_uninstalls() {
    follow(Versions::Newest, "v1.37.", "v4.");
}

pub fn follow(versions: Versions, kubernetes: &str, helm: &str) {
    isolated_with(bare(Some(versions)), async |world| {
        assert_has(&world.run_kubectl(&["version"]).await, &format!("Server Version: {kubernetes}"));
        assert!(world.helm(&["version", "--short"]).await.unwrap().stdout.starts_with(helm));

        let folder = tempfile::tempdir().unwrap();
        let token = folder.path().join("token.txt");
        std::fs::write(&token, format!("{}\n", fixed::API_TOKEN)).unwrap();
        let account = format!("{} --set cloudflare.baseUrl={}", fixed::ACCOUNT_ID, fixed::cloudflare_url());
        let run = async |heading: &str| {
            let script = commands_after(heading)
                .replace("./token.txt", token.to_str().unwrap())
                .replace("YOUR_ACCOUNT_ID", &account)
                .replace("curl https://web.example.com", r#"curl -H 'Host: web.example.com' "$SANDBOX_EDGE_URL""#);
            world.run("sh", &["-ec", &script], "").await.unwrap().ok().unwrap()
        };
        run("Install the chart**").await;
        assert_has(&run("Make a Tunnel.**").await, "Hostname: web-");
        run("**To uninstall**").await;
        assert!(world.cloudflare().await.is_empty());
    });
}

fn commands_after(heading: &str) -> &'static str {
    let (_, rest) = README.split_once(heading).unwrap();
    rest.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}
