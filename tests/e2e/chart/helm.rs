//! Runs helm on the chart, with the values that every install needs.

use sandbox::test::Output;

use crate::support::*;

pub const CHART: &str = "charts/tunnel-operator";

pub fn required_values() -> String {
    let (token, account, url) = (fixed::API_TOKEN, fixed::ACCOUNT_ID, fixed::cloudflare_url());
    format!(
        "--set=cloudflare.apiToken={token},cloudflare.accountId={account},cloudflare.baseDomain=example.com,cloudflare.baseUrl={url}"
    )
}

/// A sandbox with no operator.
pub fn bare(versions: Option<Versions>) -> Setup {
    Setup { versions, install: Install::Nothing, ..Setup::default() }
}

/// `helm COMMAND` of the usual release, with these values besides.
pub async fn helm(world: &World, command: &[&str], values: Value) -> Output {
    let required = required_values();
    let release = [fixed::RELEASE, CHART, "--namespace", fixed::RELEASE_NAMESPACE, &required, "--values=-"];
    world.run("helm", &[command, &release].concat(), &values.to_string()).await.unwrap()
}

pub async fn render(world: &World, values: Value) -> Vec<Value> {
    serde_saphyr::from_multiple(&helm(world, &["template"], values).await.ok().unwrap()).unwrap()
}

pub fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Vec<&'a Value> {
    objects.iter().filter(|object| object["kind"] == kind).collect()
}

/// Applies the README's example, and waits until it is served.
pub async fn serve_example(world: &World) {
    world.run_kubectl(&["apply", "-f", "examples/service.yaml"]).await;
    world.reaches("web.example.com", "web").await;
}
