//! What installing the plugin from source compiles.

use std::process::Command;

const OPERATOR_ONLY: [&str; 7] =
    ["governor", "jsonwebtoken", "maud", "sqlx", "tracing-appender", "tracing-subscriber", "utoipa"];

/// Those of the operator's crates that a build with these flags needs.
fn operator_crates(flags: &[&str]) -> Vec<&'static str> {
    let tree = ["tree", "--frozen", "--package=tunnel-operator", "--edges=no-dev", "--prefix=none"];
    let output =
        Command::new(env!("CARGO")).args(tree).args(flags).current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    OPERATOR_ONLY.into_iter().filter(|name| tree.lines().any(|line| line.starts_with(&format!("{name} ")))).collect()
}

#[test]
fn the_plugin_alone_needs_none_of_the_operators_crates() {
    assert_eq!(operator_crates(&[]), OPERATOR_ONLY);
    assert_eq!(operator_crates(&["--no-default-features"]), [""; 0]);
}
