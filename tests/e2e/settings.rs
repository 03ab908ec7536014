//! The operator's binary by itself, with no cluster.

use std::process::{Command, Output};

fn operator(args: &[&str], overrides: &[(&str, &str)]) -> Output {
    let sound = [
        ("CLOUDFLARE_API_TOKEN", "hush-hush"),
        ("CLOUDFLARE_ACCOUNT_ID", "0123456789abcdef0123456789abcdef"),
        ("CLOUDFLARE_BASE_DOMAIN", "example.com"),
        ("CLOUDFLARE_BASE_URL", "http://127.0.0.1:9"),
        ("KUBECONFIG", "/nonexistent"),
    ];
    let mut command = Command::new(env!("CARGO_BIN_EXE_tunnel-operator"));
    command.args(args).env_clear().envs(sound).envs(overrides.iter().copied()).output().unwrap()
}

fn complaint(overrides: &[(&str, &str)]) -> String {
    let output = operator(&[], overrides);
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_bad_or_missing_setting_is_named() {
    let cases = [
        ("CLOUDFLARE_API_TOKEN", ""),
        ("CLOUDFLARE_API_TOKEN", "hush-hush and more"),
        ("CLOUDFLARE_API_TOKEN_FILE", "/nonexistent"),
        ("CLOUDFLARE_ACCOUNT_ID", ""),
        ("CLOUDFLARE_ACCOUNT_ID", "my account"),
        ("CLOUDFLARE_BASE_DOMAIN", " "),
        ("CLOUDFLARE_BASE_DOMAIN", "localhost"),
        ("CLOUDFLARE_BASE_URL", "api.cloudflare.com"),
        ("DOMAINS", "[{nam: example.org}]"),
        ("CLASS_NAME", "not valid"),
        ("INSTALL_ID", "a:b"),
        ("MAX_ACTIVE_TUNNELS", "-1"),
        ("LEASE_TIMEOUT_SEC", "2"),
        ("HEARTBEAT_INTERVAL_SEC", "soon"),
        ("PORT", "70000"),
        ("API_NAMESPACE", "a/b"),
        ("DATABASE_URL", "mysql://root:hush-hush@db/history"),
        ("DATABASE_URL", "postgres://me:hush-hush@db:port/history"),
        ("DATABASE_URL", "postgres://db/history?sslmode=hush-hush"),
        ("AUDIT_RETENTION", "365"),
    ];
    for (variable, value) in cases {
        let message = complaint(&[(variable, value)]);
        assert!(message.contains(variable) && !message.contains("hush-hush"), "{variable}={value:?}: {message}");
    }
}

#[test]
fn settings_are_read_as_people_save_them() {
    let untidy = [
        ("CLOUDFLARE_API_TOKEN", "hush-hush\r\n"),
        ("CLOUDFLARE_ACCOUNT_ID", "\u{feff}0123456789ABCDEF0123456789ABCDEF "),
        ("CLOUDFLARE_BASE_DOMAIN", "\"Example.COM.\""),
        ("CLOUDFLARE_ZONE_ID", ""),
        ("LEASE_TIMEOUT_SEC", " 90\n"),
        ("LEADER_ELECTION", "No"),
        ("HOST", " localhost"),
    ];
    let message = complaint(&untidy);
    assert!(message.contains("cannot find a Kubernetes cluster"), "it stopped sooner: {message}");
}

#[test]
fn the_committed_crd_is_the_generated_one() {
    let generated = String::from_utf8(operator(&["crd"], &[]).stdout).unwrap();
    for copy in
        [include_str!("../../crds/tunnels.yaml"), include_str!("../../charts/tunnel-operator/files/tunnels.yaml")]
    {
        let remedy =
            "cargo run --bin tunnel-operator crd | tee crds/tunnels.yaml > charts/tunnel-operator/files/tunnels.yaml";
        assert!(copy == generated, "the CRD is stale; run: {remedy}");
    }
}
