//! Compiles the Gateways of a golden case.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::api::core::v1;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    api::{Gateway, GatewaySpec, Grant, Object, Policy, PolicySpec, Route, RouteSpec},
    cache::{Cache, Labels, Source},
    compile::{Draft, Inputs, Memo, Progress, draft},
    manifests,
    status::{Condition, Verdicts},
};
use crate::{
    controller::{Config, Standings},
    resource::Tunnel,
    sidecar::{Files, Key, Service, Sites, Store, Update, fit},
    table::Table,
};

/// Gives the output for each Gateway's Tunnel. The ledger grants every hostname.
pub fn compile(
    config: &Config,
    objects: &[Value],
    ingresses: BTreeMap<String, Arc<Sites>>,
    as_published: fn(Tunnel) -> Tunnel,
) -> BTreeMap<String, Value> {
    let mut cache = Cache { guests: ingresses, ..Cache::default() };
    for object in objects {
        add(&mut cache, object);
    }
    let compile_one = |gateway: &Arc<Gateway>| {
        // Twice, since a login is opened only once the Tunnel that the first pass asks for enforces it.
        let first = Pass::run(config, &cache, gateway, None, as_published);
        let Pass { draft, tunnel, standings, table } = Pass::run(config, &cache, gateway, Some(&first), as_published);
        let verdicts = draft.verdicts(&Progress {
            config,
            status: tunnel.state(),
            standings: &standings,
            hosts: &table.hosts,
            cluster_ip: None,
            evicted: &fit(&table, &mut Default::default()).unwrap().1,
            trouble: None,
        });
        (tunnel.full_name(), json!({"spec": tunnel.spec, "table": table, "reports": reports(&verdicts)}))
    };
    cache.gateways.all().map(compile_one).collect()
}

struct Pass {
    draft: Draft,
    tunnel: Tunnel,
    standings: Standings,
    table: Table,
}

impl Pass {
    fn run(
        config: &Config,
        cache: &Cache,
        gateway: &Arc<Gateway>,
        last: Option<&Self>,
        as_published: fn(Tunnel) -> Tunnel,
    ) -> Self {
        let hosts = &last.map(|last| last.table.hosts.clone()).unwrap_or_default();
        let standings = &last.map(|last| last.standings.clone()).unwrap_or_default();
        let tunnel = last.map(|last| &last.tunnel);
        let inputs = Inputs { config, cache, gateway, tunnel, hosts, standings, sources: Default::default() };
        let draft = draft(&inputs, &mut Memo::default());

        let mut tunnel = as_published(manifests::tunnel(&draft, &config.settings.class_name, None));
        tunnel.metadata.namespace = Some(gateway.meta.key.namespace.to_string());
        let standings = Standings { tenants: draft.tenants(None).into(), ..Standings::default() };
        let table = draft.table(&tunnel, &standings, hosts);
        Self { draft, tunnel, standings, table }
    }
}

fn add(cache: &mut Cache, object: &Value) {
    fn parse<T: DeserializeOwned>(object: &Value) -> T {
        T::deserialize(object).unwrap()
    }
    fn put<T>(store: &mut Store<T>, key: Key, item: T) {
        store.update(Update::Put(key, Arc::new(item)));
    }
    let metadata = &object["metadata"];
    let key = Key::new(metadata["namespace"].as_str().unwrap_or_default(), metadata["name"].as_str().unwrap());
    match object["kind"].as_str().unwrap() {
        "Gateway" => put(&mut cache.gateways, key, Gateway::from(parse::<Object<GatewaySpec>>(object))),
        "HTTPRoute" => put(&mut cache.routes, key, Route::from(parse::<Object<RouteSpec>>(object))),
        "ReferenceGrant" => put(&mut cache.grants, key, Grant::from(parse::<Object<Grant>>(object))),
        "BackendTLSPolicy" => put(&mut cache.policies, key, Policy::from(parse::<Object<PolicySpec>>(object))),
        "Service" => put(&mut cache.services, key, Service::from(parse::<v1::Service>(object))),
        "Namespace" => put(&mut cache.namespaces, key, parse::<Labels>(&metadata["labels"])),
        "Secret" => cache.files.extend([(Source::Secret(key), parse::<Files>(&object["stringData"]))]),
        "ConfigMap" => cache.files.extend([(Source::ConfigMap(key), parse::<Files>(&object["data"]))]),
        _ => {}
    }
}

fn reports(Verdicts { gateway, routes, policies, guests }: &Verdicts) -> BTreeMap<String, Vec<String>> {
    let lines = |conditions: &[Condition]| -> Vec<String> {
        conditions.iter().map(|it| format!("{}={}, {}: {}", it.kind, it.is_true, it.reason, it.message)).collect()
    };
    let mut reports = BTreeMap::from([("Gateway".to_owned(), lines(&gateway.verdict.conditions))]);
    for listener in &gateway.listeners {
        let heading = format!("Listener {}, with {} attached", listener.name, listener.attached_routes);
        reports.insert(heading, lines(&listener.conditions));
    }
    for (key, parents) in routes {
        for (parent, verdict) in parents {
            reports.insert(format!("HTTPRoute {key}, parent {parent}"), lines(&verdict.conditions));
        }
    }
    for (key, verdict) in policies {
        reports.insert(format!("BackendTLSPolicy {key}"), lines(&verdict.conditions));
    }
    for (namespace, receptions) in guests {
        for reception in receptions {
            let problem = reception.problem.iter().map(|(reason, message)| format!("{reason}: {message}"));
            reports.entry(format!("{} in {namespace}", reception.route)).or_default().extend(problem);
        }
    }
    reports
}
