//! Reads the objects for a check from the cluster, with the caller's own rights.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow};
use serde_json::Value;

use super::Args;
use crate::{
    cli::cluster::{Cluster, Listing, ObjectKind},
    routing::check::{self, Input, ObjectName, Report},
};

const KINDS: [ObjectKind; 13] = [
    ObjectKind::INGRESS,
    ObjectKind::core("Service"),
    ObjectKind::core("Namespace").cluster_wide(),
    ObjectKind::gateway_api("GatewayClass").cluster_wide(),
    ObjectKind::gateway_api("Gateway"),
    ObjectKind::gateway_api("ListenerSet"),
    ObjectKind::gateway_api("HTTPRoute"),
    ObjectKind::gateway_api("GRPCRoute"),
    ObjectKind::gateway_api("TLSRoute"),
    ObjectKind::gateway_api("TCPRoute"),
    ObjectKind::gateway_api("BackendTLSPolicy"),
    ObjectKind::new("gateway.networking.k8s.io", "v1beta1", "ReferenceGrant"),
    ObjectKind::new("gateway.envoyproxy.io", "v1alpha1", "SecurityPolicy"),
];

pub async fn check(args: &Args, cluster: &Cluster) -> Result<Report> {
    let report = cluster.install().await.context("cannot ask the cluster")?.and_then(|install| install.report);
    let install_flags = report.map(|report| report.routing_flags).unwrap_or_default();
    let namespace = (!args.all_namespaces).then_some(cluster.namespace.as_str());
    let mut objects: Vec<Value> = Vec::new();
    // Of these kinds, the listed namespaces have no other objects.
    let mut listed: BTreeSet<&'static str> = BTreeSet::new();
    for kind in KINDS {
        match cluster.list_objects(kind, namespace).await.with_context(|| format!("cannot list {}", kind.name))? {
            Listing::Objects(found) => {
                objects.extend(found);
                listed.insert(kind.name);
            }
            Listing::Forbidden(error) if kind.name == "Ingress" => return Err(error).context("cannot list Ingresses"),
            Listing::Forbidden(_) => {}
        }
    }

    // Each run tells which other objects it needed. Only those are read, since some are Secrets.
    let (mut asked_for, mut absent): (BTreeSet<ObjectName>, BTreeSet<ObjectName>) = Default::default();
    loop {
        let (listed, known_absent, namespace) = (listed.clone(), absent.clone(), namespace.map(String::from));
        let would_have = move |name: &ObjectName| {
            let is_in_reach = namespace.as_ref().is_none_or(|own| *own == name.namespace);
            known_absent.contains(name) || (is_in_reach && listed.contains(name.kind.as_str()))
        };
        let input = Input { would_have: Box::new(would_have), ..args.input(&cluster.class, &install_flags, objects)? };
        let outcome = check::run(&input).map_err(|why| anyhow!(why))?;
        objects = input.objects;

        let mut has_learnt = false;
        for name in outcome.assumed.iter().filter(|name| asked_for.insert((*name).clone())) {
            let kind = match name.kind.as_str() {
                "Secret" => ObjectKind::core("Secret"),
                "ConfigMap" => ObjectKind::core("ConfigMap"),
                "Gateway" => ObjectKind::gateway_api("Gateway"),
                // Another namespace's Service would need that namespace's grants too.
                _ => continue,
            };
            match cluster.get_object(kind, &name.namespace, &name.name).await {
                Ok(Some(object)) => objects.push(object),
                Ok(None) => drop(absent.insert(name.clone())),
                Err(error) if error.code() == Some(403) => continue,
                Err(error) => return Err(error).with_context(|| format!("cannot read {name}")),
            }
            has_learnt = true;
        }
        if !has_learnt {
            return Ok(outcome);
        }
    }
}
