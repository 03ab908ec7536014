//! Runs helm on the chart, with the values that every install needs.

use sandbox::test::Output;

use crate::support::{
    chart::{CHART, required_values},
    *,
};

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

/// Applies the README's example, and waits until it is served.
pub async fn serve_example(world: &World) {
    world.run_kubectl(&["apply", "-f", "examples/service.yaml"]).await;
    world.reaches("web.example.com", "web").await;
}
