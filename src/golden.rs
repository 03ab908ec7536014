//! Golden files: what the manifests in `tests/golden/NAME.in.yaml` compile to is in `NAME.out.yaml`.
//!
//! `UPDATE_EXPECT=1 cargo test --workspace --lib golden` rewrites the outputs.

use std::{fs, path::Path};

use expect_test::expect_file;
use serde_json::{Value, json};

use crate::{
    controller::{Config, Settings},
    gateway, ingress,
    resource::Tunnel,
};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");
/// A comment that begins with this gives one of the operator's flags.
const FLAG: &str = "# flag: ";
const INPUT: &str = ".in.yaml";

#[test]
fn each_case_compiles_to_its_golden_file() {
    let files = fs::read_dir(FOLDER).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> = files.filter_map(|file| Some(file.strip_suffix(INPUT)?.to_owned())).collect();
    assert!(!names.is_empty());
    for name in names {
        let output = serde_saphyr::to_string(&compile(&read(&format!("{name}{INPUT}")))).unwrap();
        expect_file![format!("{FOLDER}/{name}.out.yaml")].assert_eq(&output);
    }
}

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(FOLDER).join(name)).unwrap()
}

/// For each Tunnel: its spec, its router's table, and what the objects that it serves are told.
fn compile(case: &str) -> Value {
    let flags: Vec<&str> = case.lines().filter_map(|line| line.strip_prefix(FLAG)).collect();
    let (base, install) = ("example.com".parse().unwrap(), "test".parse().unwrap());
    let config = Config::new(Settings::fixture(&flags), base, install, "tunnel-system".into());
    let objects: Vec<Value> = serde_saphyr::from_multiple(&format!("{}---\n{case}", read("common.yaml"))).unwrap();

    let (mut outputs, offers) = ingress::golden::compile(&config, &objects, as_published);
    outputs.extend(gateway::golden::compile(&config, &objects, offers, as_published));
    json!(outputs)
}

/// The Tunnel once the controller has published each of its hostnames, with its login.
fn as_published(mut tunnel: Tunnel) -> Tunnel {
    let entries: Vec<_> = tunnel.spec.router_hostnames().collect();
    let hostnames = entries.iter().map(|entry| json!({"name": entry.name, "held": true, "published": true}));
    let with_login = entries.iter().filter(|entry| entry.access.is_some());
    let audiences: Value =
        with_login.map(|entry| (entry.name.as_str(), format!("audience-of-{}", entry.name))).collect();
    let time = "2030-01-01T00:00:00Z";
    let status = json!({
        "observedGeneration": 1,
        "activatedAt": time,
        "routed": true,
        "hostnames": hostnames.collect::<Value>(),
        "access": {"team": "team", "policyHash": "1", "audiences": audiences},
        "conditions": [
            {"type": "ConnectorReady", "status": "True", "reason": "Ready", "message": "", "lastTransitionTime": time},
        ],
    });
    tunnel.metadata.generation = Some(1);
    tunnel.status = Some(serde_json::from_value(status).unwrap());
    tunnel
}
