//! The release workflow's own commands. Docker, `helm push` and `gh` are stand-ins that print their arguments.

use std::{fs, path::Path, process::Command};

use sandbox::test::{Output, tool};

use super::{TARGET_FOLDER, checkout, host_target, shell};
use crate::{
    api::client::text,
    cli::support::assert_has,
    support::{chart::*, *},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const IMAGE: &str = "ghcr.io/example/tunnel-operator";
const STAND_INS: &str = r#"
docker() { echo docker "$@"; }
gh() { echo gh "$@"; }
helm() { if [[ $1 == push ]]; then test -f "$2" && echo helm "$@"; else "$HELM" "$@"; fi; }
"#;

fn job(name: &str) -> Value {
    let workflow: Value = serde_saphyr::from_str(include_str!("../../../.github/workflows/release.yaml")).unwrap();
    workflow["jobs"][name].clone()
}

/// Runs those of a job's commands that `is_wanted` takes, up to the first that fails.
fn run(checkout: &Path, name: &str, variables: &[(&str, &str)], is_wanted: impl Fn(&str) -> bool) -> Output {
    let job = job(name);
    let steps = job["steps"].as_array().unwrap().iter().filter(|step| step["run"].as_str().is_some_and(&is_wanted));
    let in_its_folder = |step: &Value| {
        format!("(\ncd {}\n{}\n)\n", step["working-directory"].as_str().unwrap_or("."), text(&step["run"]))
    };
    let mut bash = shell(checkout, &(STAND_INS.to_owned() + &steps.map(in_its_folder).collect::<String>()));
    bash.env("HELM", tool("helm")).env("GITHUB_REF_NAME", format!("v{VERSION}"));
    bash.envs([("GITHUB_SERVER_URL", "https://github.com"), ("GITHUB_REPOSITORY", "Example/tunnel-operator")]);
    output_of(bash.envs(variables.iter().copied()))
}

#[test]
fn only_the_tag_of_the_crates_and_the_charts_version_is_released() {
    let checkout = checkout();
    let check = |tag: &str| {
        run(checkout.path(), "version", &[("GITHUB_REF_NAME", tag), ("GITHUB_OUTPUT", "outputs")], |_| true)
    };
    assert!(!check("v99.0.0").success);
    check(&format!("v{VERSION}")).ok().unwrap();
    assert_eq!(
        fs::read_to_string(checkout.path().join("outputs")).unwrap(),
        format!("version={VERSION}\nimage={IMAGE}\n")
    );
}

#[test]
fn a_release_has_a_chart_that_names_its_image_and_a_krew_manifest_for_each_platform() {
    let checkout = checkout();
    let dist = checkout.path().join("dist");
    fs::create_dir(&dist).unwrap();
    for build in job("plugin")["strategy"]["matrix"]["include"].as_array().unwrap() {
        fs::write(dist.join(format!("kubectl-tunnel-{}.tar.gz", text(&build["platform"]))), "abc").unwrap();
    }
    let printed = run(checkout.path(), "publish", &[("IMAGE", IMAGE), ("VERSION", VERSION)], |_| true).ok().unwrap();
    assert_has(&printed, &format!("helm push dist/tunnel-operator-{VERSION}.tgz oci://ghcr.io/example/charts"));
    let release = printed.lines().find(|line| line.starts_with("gh release create")).unwrap();
    for asset in ["SHA256SUMS", "krew.yaml", "kubectl-tunnel-linux-amd64.tar.gz", "tunnels.yaml"] {
        assert_has(release, asset);
    }
    output_of(Command::new("sha256sum").args(["--check", "SHA256SUMS"]).current_dir(&dist)).ok().unwrap();

    let mut helm = offline("helm");
    helm.args(["template", fixed::RELEASE]).arg(dist.join(format!("tunnel-operator-{VERSION}.tgz")));
    let packaged = output_of(helm.args(["--namespace", fixed::RELEASE_NAMESPACE, &required_values()])).ok().unwrap();
    assert_has(&packaged, &format!("image: \"{IMAGE}:{VERSION}\""));
    assert_eq!(packaged, template(&["--set", &format!("image.repository={IMAGE}")]).ok().unwrap());

    let manifest: Value = serde_saphyr::from_slice(&fs::read(dist.join("krew.yaml")).unwrap()).unwrap();
    let downloads = format!("https://github.com/Example/tunnel-operator/releases/download/v{VERSION}");
    let expected =
        [("darwin", "amd64"), ("darwin", "arm64"), ("linux", "amd64"), ("linux", "arm64")].map(|(os, arch)| {
            json!({
                "selector": {"matchLabels": {"os": os, "arch": arch}},
                "uri": format!("{downloads}/kubectl-tunnel-{os}-{arch}.tar.gz"),
                "sha256": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
                "bin": "kubectl-tunnel",
            })
        });
    assert_eq!(manifest["spec"]["platforms"], json!(expected));
}

/// For this machine's own target. The workflow's are musl and macOS.
#[test]
#[ignore = "compiles the plugin again"]
fn an_archive_has_the_licence_and_a_plugin_that_runs() {
    let checkout = checkout();
    let variables = [("TARGET", &*host_target()), ("PLATFORM", "linux-amd64")];
    // The workflow looks for the program where Cargo puts it by default.
    std::os::unix::fs::symlink(TARGET_FOLDER, checkout.path().join("target")).unwrap();
    let installs_tools = |step: &str| step.contains("apt-get") || step.contains("rustup");
    run(checkout.path(), "plugin", &variables, |step| !installs_tools(step)).ok().unwrap();

    let unpack =
        "mkdir unpacked; cd unpacked; tar -xvf ../kubectl-tunnel-linux-amd64.tar.gz; ./kubectl-tunnel --version";
    let printed = output_of(&mut shell(checkout.path(), unpack)).ok().unwrap();
    assert!(printed.starts_with("LICENSE\nkubectl-tunnel\n") && printed.contains(VERSION), "{printed}");
}
