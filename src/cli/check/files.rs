//! Reads manifests as `kubectl apply -f` would.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::{cli::document, routing::check::ObjectName, wire};

const MAX_FILE_BYTES: u64 = 64 << 20;
/// Each kind that matters, with the start of its `apiVersion`. Other APIs have kinds of the same names.
const KINDS: [(&str, &str); 16] = [
    ("Ingress", "networking.k8s.io/"),
    ("Service", "v1"),
    ("Secret", "v1"),
    ("ConfigMap", "v1"),
    ("Namespace", "v1"),
    ("GatewayClass", GATEWAY_API),
    ("Gateway", GATEWAY_API),
    ("ListenerSet", GATEWAY_API),
    ("HTTPRoute", GATEWAY_API),
    ("GRPCRoute", GATEWAY_API),
    ("TLSRoute", GATEWAY_API),
    ("TCPRoute", GATEWAY_API),
    ("UDPRoute", GATEWAY_API),
    ("ReferenceGrant", GATEWAY_API),
    ("BackendTLSPolicy", GATEWAY_API),
    ("SecurityPolicy", "gateway.envoyproxy.io/"),
];
const GATEWAY_API: &str = "gateway.networking.k8s.io/";

/// `namespace` is for the objects that name none. Of two objects with the same name, the later counts.
pub fn read(paths: &[PathBuf], namespace: &str) -> Result<Vec<Value>> {
    let mut objects: Vec<Value> = Vec::new();
    let mut places: HashMap<String, usize> = HashMap::new();
    for path in paths {
        for file in files_in(path).with_context(|| format!("cannot read {}", path.display()))? {
            for object in read_file(&file, namespace).with_context(|| format!("cannot read {}", file.display()))? {
                let place = *places.entry(ObjectName::of(&object).to_string()).or_insert(objects.len());
                match objects.get_mut(place) {
                    Some(earlier) => *earlier = object,
                    None => objects.push(object),
                }
            }
        }
    }
    Ok(objects)
}

fn files_in(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files: Vec<PathBuf> = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    files.retain(|file| file.extension().is_some_and(|it| ["yaml", "yml", "json"].iter().any(|known| it == *known)));
    files.sort();
    Ok(files)
}

fn read_file(file: &Path, namespace: &str) -> Result<Vec<Value>> {
    let source: Box<dyn Read> = if file == "-" { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    let text = wire::text(&document::read_within(MAX_FILE_BYTES, source)?)?;
    let documents = document::parse_all(&text).map_err(|error| match text.contains("{{") {
        true => error.context("if it is a template, give the output of `helm template`"),
        false => error,
    })?;
    let objects = documents.into_iter().flat_map(|mut document| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    });
    objects.filter_map(|object| tidy(object, namespace).transpose()).collect()
}

/// None for an object that has no bearing on routes, or for a document that is no object, as Helm prints of a registry.
fn tidy(mut object: Value, namespace: &str) -> Result<Option<Value>> {
    let (kind, version) =
        (object["kind"].as_str().unwrap_or_default(), object["apiVersion"].as_str().unwrap_or_default());
    if kind == "Ingress" && version.ends_with("/v1beta1") {
        bail!("an Ingress has apiVersion {version}, which Kubernetes no longer serves: use networking.k8s.io/v1");
    }
    let Some((kind, _)) = KINDS.into_iter().find(|(known, start)| *known == kind && version.starts_with(start)) else {
        return Ok(None);
    };
    ensure!(object["metadata"]["name"].is_string(), "an object of kind {kind} has no metadata.name");
    if ["Namespace", "GatewayClass"].contains(&kind) {
        object["metadata"]["namespace"] = Value::Null;
    } else if object["metadata"]["namespace"].as_str().is_none_or(str::is_empty) {
        object["metadata"]["namespace"] = json!(namespace);
    }
    let labels = &object["metadata"]["labels"];
    if kind == "Namespace" && (labels.is_object() || labels.is_null()) {
        object["metadata"]["labels"]["kubernetes.io/metadata.name"] = object["metadata"]["name"].clone();
    }
    drop_nulls(&mut object);
    let mut annotations = object["metadata"]["annotations"].as_object().into_iter().flatten();
    if let Some((key, _)) = annotations.find(|(_, value)| !value.is_string()) {
        bail!("{}: the value of annotation {key} must be in quotes, or Kubernetes refuses it", ObjectName::of(&object));
    }
    Ok(Some(object))
}

/// Charts print a key with no value for each option that is not set, and the API server drops those.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        _ => {}
    }
}
