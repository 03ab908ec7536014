//! Our own annotations.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::values;
use crate::{
    resource::{Connector, annotation},
    sidecar::Login,
    table::Pattern,
};

pub const ROUTER: &str = "tunnel-operator.dev/router";
pub const WAIVER: &str = "tunnel-operator.dev/ignore-annotations";
const CONNECTOR: &str = "tunnel-operator.dev/connector";
const MAX_CONNECTOR_BYTES: usize = 2048;
const QUANTITY: &str = r"[0-9]{1,15}(\.[0-9]{1,9})?([mkMGT]|[KMGT]i)?";

/// None if its author has not said. A login needs the router.
pub fn wants_router(annotations: &BTreeMap<String, String>) -> Result<Option<bool>, String> {
    let said = annotations.get(ROUTER).map(|text| values::flag(text).map_err(|why| format!("{ROUTER}: {why}")));
    Ok(said.transpose()?.or(annotations.contains_key(annotation::ACCESS).then_some(true)))
}

pub fn login(annotations: &BTreeMap<String, String>) -> Option<Login> {
    annotations.get(annotation::ACCESS).map(|text| Login::read(text))
}

/// What the Tunnel's schema would refuse is refused here, or it would hold up the whole namespace.
pub fn connector(annotations: &BTreeMap<String, String>) -> Option<Result<Connector, String>> {
    const FORM: &str = "write it as {replicas: 2, protocol: http2, resources: {requests: {cpu: 100m}}}";
    let text = annotations.get(CONNECTOR)?;
    let written = (text.len() <= MAX_CONNECTOR_BYTES).then(|| serde_saphyr::from_str::<Value>(text).ok()).flatten();
    let read =
        written.filter(Value::is_object).ok_or_else(|| "it is not a short map in YAML or JSON".into()).and_then(check);
    Some(read.map_err(|why| format!("{CONNECTOR}: {why}; {FORM}")))
}

fn check(written: Value) -> Result<Connector, String> {
    let mut connector: Connector = serde_json::from_value(written.clone()).map_err(|error| error.to_string())?;
    let read = json!(connector);
    for place in ["", "/resources"] {
        let mut fields = written.pointer(place).and_then(Value::as_object).into_iter().flatten();
        let is_lost = |(key, value): &(&String, &Value)| {
            read.pointer(&format!("{place}/{key}")).is_none() && **value != json!({})
        };
        if let Some((key, _)) = fields.find(is_lost) {
            return Err(format!("{key} is not known"));
        }
    }
    if connector.replicas.is_some_and(|count| !(1..=20).contains(&count)) {
        return Err("replicas is from 1 to 20".into());
    }
    let quantity = Pattern::try_from(QUANTITY.to_owned())?;
    for (name, amount) in connector.resources.iter_mut().flat_map(|it| it.requests.iter_mut().chain(&mut it.limits)) {
        let text = amount.as_str().map_or_else(|| amount.to_string(), Into::into);
        if !["cpu", "memory", "ephemeral-storage"].contains(&name.as_str()) || !quantity.matches(text.as_bytes()) {
            return Err(format!("{name}: {text} is not a quantity of cpu, memory or ephemeral-storage"));
        }
        *amount = text.into();
    }
    Ok(connector)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connector_settings_are_taken_whole_or_refused_with_the_cause() {
        let read = |text: &str| connector(&[(CONNECTOR.into(), text.into())].into()).unwrap();
        let sound = read("replicas: 2\nresources: {limits: {cpu: 0.5, memory: 1Gi}}").unwrap();
        assert_eq!(json!(sound), json!({"replicas": 2, "resources": {"limits": {"cpu": "0.5", "memory": "1Gi"}}}));
        for (text, cause) in [
            ("2", "not a short map"),
            ("{replica: 2}", "replica is not known"),
            ("{resources: {cpu: 1}}", "cpu is not known"),
            ("{replicas: 0}", "from 1 to 20"),
            ("{protocol: tcp}", "unknown variant"),
            ("{resources: {limits: {memory: 1GB}}}", "not a quantity"),
        ] {
            assert!(read(text).unwrap_err().contains(cause), "{text}: {:?}", read(text));
        }
    }
}
