//! The CustomResourceDefinition, made from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::Tunnel;

pub fn definition() -> Value {
    let mut crd = json!(Tunnel::crd());
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    tidy(schema);
    // Without it, kstatus tools take a Tunnel that no operator has seen for a finished one.
    schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    crd
}

/// Removes the traces that Rust leaves in a schema.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    // The API server then drops a null, so no rule has to expect one.
    schema.remove("nullable");
    schema.retain(|key, value| key != "format" || !value.as_str().is_some_and(|format| format.starts_with("uint")));
    for (key, value) in schema {
        match (key.as_str(), value) {
            ("enum", Value::Array(values)) => values.retain(|value| !value.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(tidy),
            ("items", items) => tidy(items),
            _ => {}
        }
    }
}
