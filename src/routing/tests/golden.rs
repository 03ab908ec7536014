//! Golden files: what the manifests in `tests/golden/NAME.in.yaml` translate to is in `NAME.out.yaml`.
//!
//! `UPDATE_EXPECT=1 cargo test --workspace --lib golden` rewrites the outputs.

use std::{collections::BTreeMap, fs};

use expect_test::expect_file;
use serde_json::{Value, json};

use super::World;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");
/// A comment that begins with this gives one of the operator's flags.
const FLAG: &str = "# flag: ";
const INPUT: &str = ".in.yaml";

pub struct Case {
    pub name: String,
    text: String,
}

impl Case {
    pub fn flags(&self) -> Vec<&str> {
        self.text.lines().filter_map(|line| line.strip_prefix(FLAG)).collect()
    }

    pub fn objects(&self) -> Vec<Value> {
        serde_saphyr::from_multiple(&self.text).unwrap()
    }
}

pub fn cases() -> Vec<Case> {
    let files = fs::read_dir(FOLDER).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let names = files.filter_map(|file| Some(file.strip_suffix(INPUT)?.to_owned()));
    let cases: Vec<Case> =
        names.map(|name| Case { text: fs::read_to_string(format!("{FOLDER}/{name}{INPUT}")).unwrap(), name }).collect();
    assert!(!cases.is_empty());
    cases
}

#[test]
fn each_case_translates_to_its_golden_file() {
    for case in cases() {
        let (name, world) = (&case.name, World::with(&case.flags(), case.objects()));
        let output = serde_saphyr::to_string(&json!({"reports": reports(&world), "tunnels": tunnels(&world)})).unwrap();
        expect_file![format!("{FOLDER}/{name}.out.yaml")].assert_eq(&output);
    }
}

/// For each Tunnel: its router's table, and the spec that the operator wrote for it.
fn tunnels(world: &World) -> BTreeMap<&str, Value> {
    let tunnels =
        world.objects.iter().filter_map(|(name, object)| Some((name.strip_prefix("Tunnel ")?, &object["spec"])));
    let output = |(name, spec): (_, &Value)| {
        let table = world.tables.contains_key(name).then(|| world.table(name));
        (name, json!({"spec": spec.get("router").map(|_| spec), "table": table}))
    };
    tunnels.map(output).collect()
}

/// What each object is told.
fn reports(world: &World) -> BTreeMap<String, Vec<String>> {
    let lines = |entry: &Value| -> Vec<String> {
        let line =
            |it: &Value| ["type", "status", "reason", "message"].map(|field| it[field].as_str().unwrap()).join(" | ");
        entry["conditions"].as_array().into_iter().flatten().map(line).collect()
    };
    let mut reports = world.events.clone();
    for (name, object) in world.objects.iter().filter(|(_, it)| it["kind"] != "Tunnel" && it["kind"] != "GatewayClass")
    {
        let (status, list) =
            (&object["status"], |field: &str| object["status"][field].as_array().into_iter().flatten());
        reports.entry(name.clone()).or_default().extend(lines(status));
        for listener in list("listeners") {
            let heading = format!(
                "{name}, listener {}, with {} attached",
                listener["name"].as_str().unwrap(),
                listener["attachedRoutes"]
            );
            reports.insert(heading, lines(listener));
        }
        for (index, parent) in list("parents").chain(list("ancestors")).enumerate() {
            reports.insert(format!("{name}, parent {index}"), lines(parent));
        }
    }
    for (name, summary) in &world.summaries {
        let streams = summary.hostnames.iter().filter_map(|(name, it)| Some((name, it.stream.as_ref()?)));
        let streams =
            streams.map(|(name, it)| format!("{name} goes to {}://{}:{:?}", it.scheme.as_str(), it.host, it.port));
        let of_hostnames = summary.hostnames.values().flat_map(|hostname| &hostname.problem);
        let problems = of_hostnames.chain(&summary.degraded).chain(&summary.ignored_annotations);
        let problems = problems.map(|problem| format!("{}: {problem}", problem.reason.as_str()));
        reports.insert(format!("Tunnel {name}"), streams.chain(problems).collect());
    }
    reports.retain(|_, lines| !lines.is_empty());
    reports
}
