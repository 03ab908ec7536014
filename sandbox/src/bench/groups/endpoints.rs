//! The router's memory when each of 5,000 routes has a Service with two endpoints.

use std::net::Ipv4Addr;

use anyhow::Result;
use k8s_openapi::api::{core::v1::Service, discovery::v1::EndpointSlice};
use kube::Api;
use serde_json::{from_value, json};

use crate::bench::{
    Rig, Row,
    rig::{Gateway, burst, names},
};

const ROUTES: usize = 5000;
/// Nothing is there, and no request goes there.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 0);

pub async fn measure(Rig { world, operator, .. }: &Rig) -> Result<Vec<Row>> {
    world.kubectl(&["run", "web", "--image=traefik/whoami", "--port=80", "--expose"]).await?.ok()?;
    let gateway = Gateway::open(world).await?;
    let services: Api<Service> = Api::default_namespaced(world.client.clone());
    let slices: Api<EndpointSlice> = Api::default_namespaced(world.client.clone());

    eprintln!("{ROUTES} each of Services, EndpointSlices and routes");
    let create = async |(index, name): (u32, &String)| {
        let service = json!({"metadata": {"name": name}, "spec": {"clusterIP": "None", "ports": [{"port": 80}]}});
        let endpoint =
            |second: u32| json!({"addresses": [Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + index * 2 + second)]});
        let slice = json!({
            "metadata": {"name": name, "labels": {"kubernetes.io/service-name": name}},
            "addressType": "IPv4", "endpoints": [endpoint(0), endpoint(1)], "ports": [{"port": 80}],
        });
        services.create(&Default::default(), &from_value(service)?).await?;
        slices.create(&Default::default(), &from_value(slice)?).await?;
        gateway.apply_to(name, 0, name).await
    };
    burst((0..).zip(&names("app", ROUTES)), create).await?;
    gateway.add(&["last".into()]).await?;
    operator.process()?.until_at_rest().await?;

    // The first router saw them arrive, and the second has to list them.
    let first = gateway.router()?.peak()?;
    gateway.roll_out().await?;
    gateway.router()?.until_at_rest().await?;
    let peak = first.max(gateway.router()?.peak()?);
    Ok(vec![Row::peak("5,000 routes with 10,000 endpoints: router's peak memory", peak, 60.0)])
}
