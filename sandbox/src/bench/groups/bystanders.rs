//! The operator's memory in a cluster full of things that are none of its business.

use anyhow::Result;
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{Secret, Service},
};
use kube::{
    Api,
    api::{ApiResource, DynamicObject},
};
use serde_json::{Value, json};

use crate::bench::{
    Rig, Row,
    figure::memory,
    rig::{burst, names},
};

/// Of each kind.
const BYSTANDERS: usize = 5000;

pub async fn measure(Rig { world, operator, .. }: &Rig) -> Result<Vec<Row>> {
    let process = operator.restart().await?;
    let without = process.peak()?;

    eprintln!("Creating {BYSTANDERS} each of Secrets, Services and Deployments");
    let kinds = kinds();
    let create = async |(name, (kind, body)): (&String, &(ApiResource, Value))| {
        let api = Api::default_namespaced_with(world.client.clone(), kind);
        api.create(&Default::default(), &DynamicObject::new(name, kind).data(body.clone())).await?;
        Ok(())
    };
    burst(names("bystander", BYSTANDERS * kinds.len()).iter().zip(kinds.iter().cycle()), create).await?;
    process.until_at_rest().await?;

    // The first process saw them arrive, and the second has to list them.
    let with = process.peak()?.max(operator.restart().await?.peak()?);
    let row = Row::new("Peak memory with 5,000 each of unrelated Secrets, Services and Deployments", memory(with));
    Ok(vec![row.baseline(format!("with none: {}", memory(without))).ratio_at_most(with / without, 1.1)])
}

/// None of them needs a pod or an address.
fn kinds() -> [(ApiResource, Value); 3] {
    let labels = json!({"app": "bystander"});
    let pod = json!({"metadata": {"labels": labels}, "spec": {"containers": [{"name": "app", "image": "app"}]}});
    [
        (ApiResource::erase::<Secret>(&()), json!({"stringData": {"key": "x".repeat(4096)}})),
        (ApiResource::erase::<Service>(&()), json!({"spec": {"clusterIP": "None", "ports": [{"port": 80}]}})),
        (
            ApiResource::erase::<Deployment>(&()),
            json!({"spec": {"replicas": 0, "paused": true, "selector": {"matchLabels": labels}, "template": pod}}),
        ),
    ]
}
