//! The objects that only the translator watches: Services, Secrets, Ingresses, the Gateway API's, pods and Leases.

use std::{collections::BTreeMap, sync::LazyLock};

use chrono::DateTime;
use sandbox::scenario::{NAMESPACES, Name, PARENT_LABEL, SERVICES, ServiceState, grant, home};
use serde_json::{Value, json};

use super::{cluster::EPOCH, pods::Pod};
use crate::{
    resource::{annotation, label},
    routing::Event,
    table::Table,
};

static AUTHORITIES: LazyLock<[String; 3]> = LazyLock::new(|| {
    ["own", "spare", "another"].map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap().cert.pem())
});

#[derive(Default)]
pub struct Sources {
    /// By namespace, kind and name.
    objects: BTreeMap<(&'static str, String, String), Value>,
    /// What the watches have yet to bring.
    pub pending_events: Vec<Event>,
    revision: u64,
}

impl Sources {
    pub fn new() -> Self {
        let mut sources = Self::default();
        let spec = json!({"controllerName": "tunnel-operator.dev/default"});
        sources.put("", json!({"kind": "GatewayClass", "metadata": {"name": "cloudflare-tunnel"}, "spec": spec}));
        for namespace in NAMESPACES {
            SERVICES.into_iter().for_each(|name| sources.set_service(namespace, name, ServiceState::Normal));
            sources.set_authority(namespace, Some(0));
        }
        sources
    }

    pub fn all(&self) -> impl Iterator<Item = &Value> + Clone {
        self.objects.values()
    }

    pub fn set_service(&mut self, user: &'static str, name: &str, state: ServiceState) {
        let namespace = home(user, name);
        if name == "lent" {
            match state {
                ServiceState::Forbidden => self.delete(namespace, "ReferenceGrant", name),
                _ => self.put(namespace, grant(user)),
            }
        }
        let spec = match state {
            ServiceState::Missing => return self.delete(namespace, "Service", name),
            ServiceState::Forbidden if name != "lent" => json!({"type": "ExternalName"}),
            _ => json!({"selector": {"app": name}, "ports": [{"port": 80}]}),
        };
        self.put(namespace, json!({"kind": "Service", "metadata": {"name": name}, "spec": spec}));
    }

    pub fn set_authority(&mut self, namespace: &'static str, spares: Option<usize>) {
        let Some(spares) = spares else { return self.delete(namespace, "Secret", "ca") };
        let entries = json!({"ca.crt": AUTHORITIES[..=spares].concat()});
        self.put(namespace, json!({"kind": "Secret", "metadata": {"name": "ca"}, "stringData": entries}));
    }

    /// The Ingresses, or the Gateway and its routes, that a Tunnel is to be made from.
    pub fn set_manifests(&mut self, name: Name, wanted: Vec<Value>) {
        let is_wanted =
            |kind: &str, own: &str| wanted.iter().any(|it| it["kind"] == kind && it["metadata"]["name"] == own);
        let own = self.objects.iter().filter(|((_, kind, _), object)| {
            name.kinds().contains(&kind.as_str()) && object["metadata"]["labels"][PARENT_LABEL] == name.namespace
        });
        let spare: Vec<_> = own.map(|(key, _)| key).filter(|(_, kind, own)| !is_wanted(kind, own)).cloned().collect();
        for object in wanted {
            let namespace = NAMESPACES.into_iter().find(|it| object["metadata"]["namespace"] == *it).unwrap();
            self.put(namespace, object);
        }
        spare.into_iter().for_each(|(namespace, kind, own)| self.delete(namespace, &kind, &own));
    }

    /// A Tunnel has one pod at a time.
    pub fn set_pod(&mut self, Name { namespace, name: tunnel }: Name, pod: Option<&Pod>) {
        let lease = format!("{tunnel}-router");
        let name = pod.map(|pod| format!("{tunnel}.{}", pod.started_at.as_nanos()));
        let pods = self
            .objects
            .keys()
            .filter(|(of, kind, own)| *of == namespace && kind == "Pod" && own.split('.').next() == Some(tunnel));
        let former: Vec<String> = pods.map(|(.., own)| own.clone()).filter(|own| Some(own) != name.as_ref()).collect();
        match pod.zip(name) {
            Some((pod, name)) => {
                let annotations = pod.template_revision.map(|it| json!({annotation::TABLE_REVISION: it.to_string()}));
                let metadata = json!({"name": name, "labels": {label::TUNNEL: tunnel}, "annotations": annotations});
                self.put(namespace, json!({"kind": "Pod", "metadata": metadata, "status": {"phase": "Running"}}));
                let annotations =
                    pod.confirmed.map(|it| json!({[Table::CONFIRMATION_PREFIX, &name].concat(): it.to_string()}));
                self.put(namespace, json!({"kind": "Lease", "metadata": {"name": lease, "annotations": annotations}}));
            }
            None => self.delete(namespace, "Lease", &lease),
        }
        former.into_iter().for_each(|own| self.delete(namespace, "Pod", &own));
    }

    fn put(&mut self, namespace: &'static str, mut object: Value) {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let key = (namespace, text(&object["kind"]), text(&object["metadata"]["name"]));
        self.revision += 1;
        let old = self.objects.get(&key);
        let kept = |field: &str, new: Value| old.map_or(new, |old| old["metadata"][field].clone());
        let generation = old.map_or(1, |old| {
            old["metadata"]["generation"].as_i64().unwrap() + i64::from(old["spec"] != object["spec"])
        });
        object["metadata"]["uid"] = kept("uid", json!(self.revision.to_string()));
        let created = DateTime::from_timestamp(EPOCH + self.revision as i64, 0);
        object["metadata"]["creationTimestamp"] = kept("creationTimestamp", json!(created));
        (object["metadata"]["namespace"], object["metadata"]["generation"]) = (json!(namespace), json!(generation));
        if old != Some(&object) {
            self.pending_events.push(Event::put(&object));
            self.objects.insert(key, object);
        }
    }

    fn delete(&mut self, namespace: &'static str, kind: &str, name: &str) {
        self.pending_events
            .extend(self.objects.remove(&(namespace, kind.into(), name.into())).as_ref().map(Event::delete));
    }
}
