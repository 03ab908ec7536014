//! The crate's package, and the README's way to install the plugin.

use std::process::Command;

use super::{checkout, host_target, shell};
use crate::{cli::support::assert_has, docs::commands_after, support::chart::output_of};

#[test]
#[ignore = "compiles the crate again"]
fn the_package_builds_from_its_own_files() {
    let checkout = checkout();
    output_of(&mut shell(checkout.path(), "cargo package --locked --package tunnel-operator")).ok().unwrap();
}

#[test]
#[ignore = "compiles the plugin again"]
fn the_readme_installs_the_plugin_alone() {
    let (checkout, root) = (checkout(), tempfile::tempdir().unwrap());
    let commands = commands_after(include_str!("../../../README.md"), "## A URL for your laptop");
    let mut install = shell(checkout.path(), commands.lines().next().unwrap());
    // With the target spelt out, this build serves the release's archive too.
    output_of(install.env("CARGO_INSTALL_ROOT", root.path()).env("CARGO_BUILD_TARGET", host_target())).ok().unwrap();

    let programs: Vec<_> = root.path().join("bin").read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(programs, [root.path().join("bin/kubectl-tunnel")]);
    assert_has(&output_of(Command::new(&programs[0]).arg("--version")).ok().unwrap(), env!("CARGO_PKG_VERSION"));
}
