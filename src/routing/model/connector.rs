//! The annotation with which an Ingress or a Gateway sets the `spec.connector` of its Tunnel.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    resource::{Connector, Resources, annotation},
    table::Pattern,
};

const MAX_BYTES: usize = 2048;
const QUANTITY: &str = r"[0-9]{1,15}(\.[0-9]{1,9})?([mkMGT]|[KMGT]i)?";
const FORM: &str = "write it as {replicas: 2, protocol: http2, resources: {requests: {cpu: 100m}}}";

/// Refuses everything that the Tunnel's schema would refuse, since a refused write would hold up every route.
pub fn connector(annotations: &BTreeMap<String, String>) -> Result<Option<Connector>, String> {
    let parsed = annotations.get(annotation::CONNECTOR).map(|text| parse(text)).transpose();
    parsed.map_err(|why| format!("{}: {why}; {FORM}", annotation::CONNECTOR))
}

fn parse(text: &str) -> Result<Connector, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    let written = serde_saphyr::from_str(text).ok().filter(Value::is_object);
    let written = written.ok_or("it is not a map in YAML or JSON")?;
    let mut connector = Connector::deserialize(&written).map_err(|error| error.to_string())?;
    if let Some(field) = unknown_field(&written, &json!(connector)) {
        return Err(format!("{field} is not known"));
    }
    if connector.replicas.is_some_and(|count| !(1..=20).contains(&count)) {
        return Err("replicas is from 1 to 20".into());
    }
    for resources in [&mut connector.resources, &mut connector.router_resources].into_iter().flatten() {
        normalize_quantities(resources)?;
    }
    Ok(connector)
}

/// A field that was `written`, and that parsing dropped although it has a value.
fn unknown_field<'a>(written: &'a Value, parsed: &Value) -> Option<&'a str> {
    written.as_object()?.iter().find_map(|(field, value)| match parsed.get(field) {
        Some(parsed) => unknown_field(value, parsed),
        None if *value == json!({}) => None,
        None => Some(field),
    })
}

/// Writes each quantity as text, because the schema takes no number with a fraction.
fn normalize_quantities(resources: &mut Resources) -> Result<(), String> {
    let quantity = Pattern::try_from(QUANTITY.to_owned())?;
    for (name, amount) in resources.requests.iter_mut().chain(&mut resources.limits) {
        let text = amount.as_str().map_or_else(|| amount.to_string(), Into::into);
        if !["cpu", "memory", "ephemeral-storage"].contains(&name.as_str()) || !quantity.matches(text.as_bytes()) {
            return Err(format!("{name}: {text} is not a quantity of cpu, memory or ephemeral-storage"));
        }
        *amount = text.into();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connector_settings_are_taken_whole_or_refused_with_the_cause() {
        let read = |text: &str| connector(&[(annotation::CONNECTOR.into(), text.into())].into());
        let sound = read("replicas: 2\nresources: {limits: {cpu: 0.5, memory: 1Gi}}").unwrap();
        assert_eq!(json!(sound), json!({"replicas": 2, "resources": {"limits": {"cpu": "0.5", "memory": "1Gi"}}}));
        let of_router = read("routerResources:\r\n  requests: {cpu: 0.25}\r\n").unwrap();
        assert_eq!(json!(of_router), json!({"routerResources": {"requests": {"cpu": "0.25"}}}));
        for (text, cause) in [
            ("2", "not a map"),
            (&" ".repeat(3000), "longer than 2048 bytes"),
            ("{replica: 2}", "replica is not known"),
            ("{resources: {cpu: 1}}", "cpu is not known"),
            ("{routerResources: {limit: {cpu: 1}}}", "limit is not known"),
            ("{replicas: 0}", "from 1 to 20"),
            ("{protocol: tcp}", "unknown variant"),
            ("{resources: {limits: {memory: 1GB}}}", "not a quantity"),
            ("{routerResources: {limits: {gpu: 1}}}", "not a quantity"),
        ] {
            assert!(read(text).unwrap_err().contains(cause), "{text}: {:?}", read(text));
        }
    }
}
