//! The operator's memory among very large objects, of which it needs little or nothing.

use anyhow::Result;
use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};
use serde_json::{Value, from_value, json};

use crate::{
    bench::{
        Rig, Row,
        rig::{burst, names},
    },
    fixed,
};

const MOST_MEBIBYTES: f64 = 80.0;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    let text = "x".repeat(240 << 10);
    let applied = json!({"annotations": {"kubectl.kubernetes.io/last-applied-configuration": text}});
    create(rig, ("", "ConfigMap"), "file", 400, |_| json!({"metadata": applied, "data": {"key": text}})).await?;
    create(rig, ("", "Secret"), "file", 400, |_| json!({"metadata": applied, "stringData": {"key": text}})).await?;
    let mut rows = vec![peak(rig, "Operator's peak memory with 400 each of ConfigMaps and Secrets of 240 KiB").await?];

    let header = |number: usize| json!({"name": format!("x-{number}"), "value": "x".repeat(4000)});
    let headers: Vec<Value> = (0..16).map(header).collect();
    let rule = json!({"filters": [{"type": "RequestHeaderModifier", "requestHeaderModifier": {"set": headers}}]});
    let route = json!({"spec": {"parentRefs": [{"name": "someone-elses"}], "rules": vec![rule; 16]}});
    create(rig, ("gateway.networking.k8s.io", "HTTPRoute"), "route", 100, |_| route.clone()).await?;
    rows.push(peak(rig, "… and 100 HTTPRoutes of 1 MB on someone else's Gateway").await?);

    let users = json!({"stringData": {"auth": "ada:{PLAIN}open sesame", "spare": "x".repeat(1_000_000)}});
    create(rig, ("", "Secret"), "users", 100, |_| users.clone()).await?;
    create(rig, ("networking.k8s.io", "Ingress"), "users", 100, guarded_ingress).await?;
    rows.push(peak(rig, "… and 100 Ingresses whose Secrets of passwords have a spare 1 MB").await?);
    Ok(rows)
}

/// Its Secret has its name.
fn guarded_ingress(name: &str) -> Value {
    let annotations =
        json!({"nginx.ingress.kubernetes.io/auth-type": "basic", "nginx.ingress.kubernetes.io/auth-secret": name});
    let backend = json!({"service": {"name": "web", "port": {"number": 80}}});
    let paths = json!([{"path": format!("/{name}"), "pathType": "Prefix", "backend": backend}]);
    let rules = json!([{"host": format!("app.{}", fixed::BASE_DOMAIN), "http": {"paths": paths}}]);
    json!({"metadata": {"annotations": annotations}, "spec": {"ingressClassName": "cloudflare-tunnel", "rules": rules}})
}

async fn create(
    rig: &Rig,
    (group, kind): (&str, &str),
    prefix: &str,
    count: usize,
    object: impl Fn(&str) -> Value,
) -> Result<()> {
    eprintln!("Creating {count} of the kind {kind}");
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind));
    let api: Api<DynamicObject> = Api::default_namespaced_with(rig.world.client.clone(), &resource);
    let create = async |name: &String| {
        let mut object = object(name);
        (object["apiVersion"], object["kind"]) = (json!(resource.api_version), json!(kind));
        object["metadata"]["name"] = json!(name);
        api.create(&Default::default(), &from_value(object)?).await?;
        Ok(())
    };
    burst(&names(prefix, count), create).await
}

/// The greater of a process that saw the objects arrive, and one that has to list them.
async fn peak(Rig { operator, .. }: &Rig, what: &str) -> Result<Row> {
    let first = operator.process()?;
    first.until_at_rest().await?;
    Ok(Row::peak(what, first.peak()?.max(operator.restart().await?.peak()?), MOST_MEBIBYTES))
}
