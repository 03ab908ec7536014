//! `check` says of each golden case what the operator then says, once it has made the Tunnels and they serve.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{World, golden, world};
use crate::routing::check::{self, Input, Verdict};

/// The reasons for which the operator does not serve some part of an object.
fn problems(object: &Value) -> BTreeSet<&str> {
    let lines = object["metadata"]["annotations"]["tunnel-operator.dev/problems"].as_str().unwrap_or_default().lines();
    let parents = object["status"]["parents"].as_array().into_iter().flatten();
    let conditions = parents.flat_map(|parent| parent["conditions"].as_array().unwrap());
    let is_bad = |it: &&Value| {
        let message = it["message"].as_str().unwrap();
        (it["status"] == "False") != (it["type"] == "PartiallyInvalid") || message.contains(" is closed, since ")
    };
    let of_conditions = conditions.filter(is_bad).map(|it| it["reason"].as_str().unwrap());
    lines.map(|line| line.split(':').next().unwrap()).chain(of_conditions).collect()
}

#[test]
fn it_agrees_with_the_operator_on_every_golden_case() {
    let mut verdicts = BTreeSet::new();
    for case in golden::cases() {
        let served = World::with(&case.flags(), case.objects());
        let input = Input {
            config: world::config(&served.flags),
            objects: world::common().into_iter().chain(case.objects()).collect(),
            moves_class: Box::new(|_| false),
            would_have: Box::new(|_| true),
            knows_domains: true,
        };
        let outcome = check::run(&input).unwrap();
        let is_served_here = |object: &Value| {
            object["spec"]["ingressClassName"] == "cloudflare-tunnel" || object["status"]["parents"].is_array()
        };
        for (name, object) in served.objects.iter().filter(|(_, object)| is_served_here(object)) {
            let judgement = outcome.objects.iter().find(|it| it.object.to_string() == *name);
            let judgement = judgement.unwrap_or_else(|| panic!("{}: {name} is not judged", case.name));
            assert_eq!(
                judgement.verdict == Verdict::Closed,
                !problems(object).is_empty(),
                "{}: {judgement:#?}",
                case.name
            );
            if object["kind"] == "Ingress" {
                let said: BTreeSet<&str> = judgement.findings.iter().map(|finding| finding.reason).collect();
                let events = served.events.get(name).into_iter().flatten();
                assert_eq!(said, events.map(|line| line.split(':').next().unwrap()).collect(), "{}: {name}", case.name);
            }
            verdicts.insert(judgement.verdict);
        }
    }
    assert_eq!(verdicts.len(), 3);
}
