//! Compiles the Ingresses of a golden case.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use k8s_openapi::api::core::v1;
use serde::Deserialize;
use serde_json::{Value, from_value, json};

use super::{
    compile::{Inputs, Layout, layout},
    wish::Reading,
};
use crate::{
    controller::Config,
    resource::Tunnel,
    sidecar::{Files, Service, Sites},
    table::Table,
};

/// Gives the output for each Tunnel, and by namespace the routes that are left to the admin's Gateway.
pub fn compile(
    config: &Config,
    objects: &[Value],
    as_published: fn(Tunnel) -> Tunnel,
) -> (BTreeMap<String, Value>, BTreeMap<String, Arc<Sites>>) {
    let ingresses = objects.iter().filter(|object| is_our_ingress(object));
    let namespaces: BTreeSet<&str> = ingresses.filter_map(|it| it["metadata"]["namespace"].as_str()).collect();
    let (mut outputs, mut offers) = (BTreeMap::new(), BTreeMap::new());
    for namespace in namespaces {
        let objects: Vec<&Value> = objects.iter().filter(|it| it["metadata"]["namespace"] == namespace).collect();
        let layout = compile_namespace(config, namespace, &objects, as_published);
        let events = layout.shares.iter().filter(|share| !share.warnings.is_empty()).map(|share| {
            let lines = share.warnings.iter().map(|warning| format!("{}: {}", warning.reason, warning.note));
            (format!("Ingress {}", share.reading.plain.name), lines.collect::<Value>())
        });
        let output = json!({"spec": spec(&layout), "table": layout.table, "reports": events.collect::<Value>()});
        outputs.insert(format!("{namespace}/ingress"), output);
        offers.insert(namespace.to_owned(), Arc::new(layout.offer));
    }
    (outputs, offers)
}

fn is_our_ingress(object: &Value) -> bool {
    object["kind"] == "Ingress" && object["spec"]["ingressClassName"] == "cloudflare-tunnel"
}

/// Twice, since a login is opened only once the Tunnel that the first pass asks for enforces it.
fn compile_namespace(
    config: &Config,
    namespace: &str,
    objects: &[&Value],
    as_published: fn(Tunnel) -> Tunnel,
) -> Layout {
    let of_kind = |kind: &'static str| objects.iter().copied().filter(move |object| object["kind"] == kind);
    let name = |object: &Value| object["metadata"]["name"].as_str().unwrap().to_owned();
    let harmless = &config.settings.ingress_harmless_annotations;
    let read = |ingress: &Value| Arc::new(Reading::new(from_value(ingress.clone()).unwrap(), harmless));
    let mut readings: Vec<Arc<Reading>> = of_kind("Ingress").filter(|it| is_our_ingress(it)).map(read).collect();
    readings.sort_by_key(|reading| (reading.plain.created_at, reading.plain.name.clone()));
    let service = |object: &Value| Arc::new(Service::from(v1::Service::deserialize(object).unwrap()));
    let inputs = Inputs {
        config,
        namespace,
        readings: &readings,
        old: &BTreeSet::new(),
        tunnel: None,
        table: &Table::default(),
        services: &of_kind("Service").map(|it| (name(it).into(), service(it))).collect(),
        secrets: &of_kind("Secret").map(|it| (name(it), Files::deserialize(&it["stringData"]).unwrap())).collect(),
        receptions: &[],
    };
    let first = layout(&inputs);
    let tunnel = as_published(Tunnel::fixture(namespace, "ingress", spec(&first)));
    layout(&Inputs { tunnel: Some(&tunnel), table: &first.table, ..inputs })
}

fn spec(Layout { routes, withheld, router, connector, .. }: &Layout) -> Value {
    let connector = connector.as_ref().map(|(_, connector)| connector);
    json!({"routes": routes, "withheld": withheld, "router": router, "connector": connector})
}
