//! The CustomResourceDefinition, made from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::Tunnel;

pub fn definition() -> Value {
    let mut crd = json!(Tunnel::crd());
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    remove_rust_artifacts(schema);
    // Without this default, kstatus tools take a Tunnel that no operator has seen for a finished one.
    schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    crd
}

/// Removes what a schema inherits from Rust's types: nullable fields, `uint` formats and doc comments' line breaks.
fn remove_rust_artifacts(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    // The API server then drops a null, so no validation rule has to expect one.
    schema.remove("nullable");
    schema.retain(|key, value| key != "format" || !value.as_str().is_some_and(|format| format.starts_with("uint")));
    for (key, value) in schema {
        match (key.as_str(), value) {
            ("enum", Value::Array(values)) => values.retain(|value| !value.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(remove_rust_artifacts),
            ("items", items) => remove_rust_artifacts(items),
            _ => {}
        }
    }
}
