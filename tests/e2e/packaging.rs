//! What can be checked of a release with no container engine and no GitHub.

use std::{fs, process::Command};

use crate::support::*;

const DOCKERFILE: &str = include_str!("../../Dockerfile");
const WORKFLOW: &str = include_str!("../../.github/workflows/release.yaml");

#[test]
fn the_image_is_built_by_the_pinned_compiler_on_the_debian_that_it_runs_on() {
    let pinned = include_str!("../../rust-toolchain.toml").split('"').nth(1).unwrap();
    assert!(pinned.starts_with(env!("CARGO_PKG_RUST_VERSION")));
    assert!(DOCKERFILE.contains(&format!(" rust:{pinned}-trixie ")) && DOCKERFILE.contains("/cc-debian13:"));
}

#[test]
fn the_krew_manifest_has_each_platform_that_is_released() {
    let workflow: Value = serde_saphyr::from_str(WORKFLOW).unwrap();
    let builds = workflow["jobs"]["plugin"]["strategy"]["matrix"]["include"].as_array().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let archives = builds.iter().map(|build| {
        let archive = folder.path().join(format!("kubectl-tunnel-{}.tar.gz", build["platform"].as_str().unwrap()));
        fs::write(&archive, "abc").unwrap();
        archive
    });
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/krew-manifest"));
    let output = script.args(["https://example.com/tunnel-operator", "v1.2.3"]).args(archives).output().unwrap();
    let manifest: Value = serde_saphyr::from_slice(&output.stdout).unwrap();

    let platforms = [("linux", "amd64"), ("linux", "arm64"), ("darwin", "amd64"), ("darwin", "arm64")];
    let expected = platforms.map(|(os, arch)| {
        json!({
            "selector": {"matchLabels": {"os": os, "arch": arch}},
            "uri": format!("https://example.com/tunnel-operator/releases/download/v1.2.3/kubectl-tunnel-{os}-{arch}.tar.gz"),
            "sha256": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
            "bin": "kubectl-tunnel",
        })
    });
    assert_eq!(manifest["spec"]["platforms"], json!(expected));
}
