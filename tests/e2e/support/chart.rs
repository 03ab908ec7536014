//! Renders the chart, which needs no cluster.

use std::{io::Write, process::Command};

use sandbox::{
    fixed,
    test::{Output, tool},
};
use serde_json::Value;

pub const CHART: &str = "charts/tunnel-operator";

/// The flag with the values that every install needs.
pub fn required_values() -> String {
    let (token, account, url) = (fixed::API_TOKEN, fixed::ACCOUNT_ID, fixed::cloudflare_url());
    format!(
        "--set=cloudflare.apiToken={token},cloudflare.accountId={account},cloudflare.baseDomain=example.com,cloudflare.baseUrl={url}"
    )
}

/// Runs a command to its end, outside any sandbox.
pub fn output_of(command: &mut Command) -> Output {
    command.output().unwrap().into()
}

/// The pinned helm or kubectl in the repository's root, with no way to any cluster.
pub fn offline(program: &str) -> Command {
    let mut command = Command::new(tool(program));
    command.current_dir(env!("CARGO_MANIFEST_DIR")).env_clear().env("HOME", env!("CARGO_TARGET_TMPDIR"));
    command
}

/// `helm template` of the usual release, with these flags besides.
pub fn template(flags: &[&str]) -> Output {
    let release = ["template", fixed::RELEASE, CHART, "--namespace", fixed::RELEASE_NAMESPACE, &required_values()];
    output_of(offline("helm").args(release).args(flags))
}

pub fn template_with(values: Value) -> Output {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    write!(file, "{values}").unwrap();
    template(&["--values", file.path().to_str().unwrap()])
}

/// The objects of one kind among those that were rendered.
pub fn of_kind(rendered: &Output, kind: &str) -> Vec<Value> {
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered.clone().ok().unwrap()).unwrap();
    objects.into_iter().filter(|object| object["kind"] == kind).collect()
}
