//! A cluster of manifests, in which every write lands at once.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use chrono::{DateTime, TimeDelta, Utc};
use prometheus_client::{encoding::text, registry::Registry};
use serde_json::{Value, from_value, json};

use crate::{
    controller::{ClaimRequests, ClaimResults, Config, FromTranslator, Metrics, Names, RouteSummary, Settings},
    resource::{Hostname, Tunnel, Uid},
    router::lookup::{Lookup, Probe},
    routing::{
        model::{Key, ObjectId},
        state::{Event, RouterWritten, State, StatusWrite, StoredTable, TunnelWrite, WriteResults},
    },
    table::{Codec, Table},
};

const COMMON: &str = include_str!("../../../tests/golden/common.yaml");
const FLAGS: [&str; 2] = ["--ingress-class=cloudflare-tunnel", "--gateway-class=cloudflare-tunnel"];

pub struct World {
    pub flags: Vec<String>,
    /// By `KIND NAMESPACE/NAME`.
    pub objects: BTreeMap<String, Value>,
    /// These two are by the Tunnel's `NAMESPACE/NAME`.
    pub tables: BTreeMap<String, StoredTable>,
    pub summaries: BTreeMap<String, Arc<RouteSummary>>,
    /// Each as `REASON: NOTE`, by the Ingress's `KIND NAMESPACE/NAME`.
    pub events: BTreeMap<String, Vec<String>>,
    /// While set, the controller leaves each Tunnel's status as it is.
    pub is_cloudflare_down: bool,
    /// What the ledger adds to its answers.
    pub shadowed: BTreeSet<Hostname>,
    /// How many times a parent has been planned.
    pub plans: usize,
    state: State,
    registry: Registry,
    requests: BTreeMap<Uid, Arc<ClaimRequests>>,
    due: BTreeMap<ObjectId, DateTime<Utc>>,
    now: DateTime<Utc>,
    revision: u64,
}

impl World {
    pub fn with(flags: &[&str], objects: impl IntoIterator<Item = Value>) -> Self {
        let flags: Vec<String> = FLAGS.iter().chain(flags).map(ToString::to_string).collect();
        let (state, registry) = start(&flags);
        let (objects_by_name, tables, summaries, events, shadowed, requests, due) = Default::default();
        let mut world = Self {
            flags,
            objects: objects_by_name,
            tables,
            summaries,
            events,
            is_cloudflare_down: false,
            shadowed,
            plans: 0,
            state,
            registry,
            requests,
            due,
            now: "2030-01-01T00:00:00Z".parse().unwrap(),
            revision: 0,
        };
        for object in common().into_iter().chain(objects) {
            world.store(object);
        }
        world.restart();
        world
    }

    /// A new leader, with the flags and the objects as they are now.
    pub fn restart(&mut self) {
        (self.state, self.registry) = start(&self.flags);
        (self.due, self.requests) = Default::default();
        Event::first_listings(self.objects.values()).into_iter().for_each(|event| self.state.observe(event));
        self.settle();
    }

    pub fn apply(&mut self, objects: impl IntoIterator<Item = Value>) {
        objects.into_iter().for_each(|object| self.put(object));
        self.settle();
    }

    pub fn patch(&mut self, name: &str, patch: Value) {
        self.merge(name, &patch);
        self.settle();
    }

    pub fn delete(&mut self, name: &str) {
        self.remove(name);
        self.settle();
    }

    pub fn wait(&mut self, seconds: i64) {
        self.now += TimeDelta::seconds(seconds);
        self.settle();
    }

    /// The backend that a stranger reaches through a Tunnel, or the router's own answer.
    pub fn get(&self, tunnel: &str, url: &str) -> Result<String, u16> {
        let (host, path) = url.split_at(url.find('/').unwrap());
        Lookup::new(self.table(tunnel)).backend(Probe { host, path, ..Probe::default() })
    }

    pub fn table(&self, tunnel: &str) -> Table {
        Codec::default().decode(&self.tables[tunnel].bytes).unwrap()
    }

    pub fn holders(&self, tunnel: &str, name: &str) -> Vec<String> {
        self.table(tunnel).hosts[&Hostname::verbatim(name)].namespaces.iter().map(ToString::to_string).collect()
    }

    /// The hostnames in a Tunnel's spec, less `.apps.example.com`.
    pub fn recorded(&self, tunnel: &str) -> Vec<&str> {
        let hostnames = self.objects[&format!("Tunnel {tunnel}")]["spec"]["router"]["hostnames"].as_array().unwrap();
        hostnames.iter().map(|it| it["name"].as_str().unwrap().trim_end_matches(".apps.example.com")).collect()
    }

    /// Of an HTTPRoute's first parent, as `REASON: MESSAGE`.
    pub fn condition(&self, route: &str, kind: &str) -> String {
        let conditions =
            self.objects[&format!("HTTPRoute {route}")]["status"]["parents"][0]["conditions"].as_array().unwrap();
        let found = conditions.iter().find(|it| it["type"].as_str().unwrap().ends_with(kind)).unwrap();
        format!("{}: {}", found["reason"].as_str().unwrap(), found["message"].as_str().unwrap())
    }

    /// Of an Ingress in namespace `shop`.
    pub fn problems(&self, ingress: &str) -> &str {
        let annotations = &self.objects[&format!("Ingress shop/{ingress}")]["metadata"]["annotations"];
        annotations["tunnel-operator.dev/problems"].as_str().unwrap_or_default()
    }

    pub fn metrics(&self) -> String {
        let mut text = String::new();
        text::encode(&mut text, &self.registry).unwrap();
        text
    }

    fn settle(&mut self) {
        for _ in 0..1000 {
            let (revision, plans) = (self.revision, self.plans);
            self.translate();
            self.control();
            self.take_outbox();
            while let Some(write) = self.state.next_status(self.now) {
                self.write_status(write);
            }
            if (revision, plans) == (self.revision, self.plans) && self.due.values().all(|at| *at > self.now) {
                return;
            }
        }
        panic!("the translator goes on writing");
    }

    fn take_outbox(&mut self) {
        let outbox = self.state.take_outbox();
        self.due.extend(outbox.due.into_iter().map(|parent| (parent, self.now)));
        if outbox.must_list_routes {
            Event::listing("HTTPRoute", self.objects.values())
                .unwrap()
                .into_iter()
                .for_each(|event| self.state.observe(event));
            self.take_outbox();
        }
        for (uid, message) in outbox.messages {
            match message {
                FromTranslator::Claims(requests) => drop(self.requests.insert(uid, requests)),
                FromTranslator::Routes(summary) => {
                    let tunnel = self.tunnels().into_iter().find(|tunnel| tunnel.id() == uid);
                    self.summaries.extend(tunnel.map(|tunnel| (tunnel.full_name(), summary)));
                }
            }
        }
    }

    fn translate(&mut self) {
        self.take_outbox();
        for (parent, _) in self.due.extract_if(.., |_, at| *at <= self.now).collect::<Vec<_>>() {
            self.plans += 1;
            self.state.read_files(&parent, self.objects.values());
            let plan = self.state.plan(&parent, self.now, |tunnel| self.tables.get(&tunnel.full_name()).cloned());
            self.due.extend(plan.due_at.map(|at| (parent.clone(), at)));
            let router = plan.router.map(|objects| {
                self.tables.insert(objects.tunnel.full_name(), objects.table.clone());
                Ok(RouterWritten { revision: objects.table.revision, cluster_ip: None })
            });
            match plan.tunnel {
                Some(TunnelWrite::Create(tunnel)) => self.put(json!(tunnel)),
                Some(TunnelWrite::Patch(key, patch)) => self.merge(&format!("Tunnel {key}"), &patch),
                Some(TunnelWrite::Delete(key, _)) => self.remove(&format!("Tunnel {key}")),
                None => {}
            }
            self.state.finish(&parent, WriteResults { router, tunnel: None });
        }
        self.take_outbox();
    }

    fn control(&mut self) {
        let base = Hostname::verbatim("example.com");
        let tunnels = self.tunnels();
        for tunnel in &tunnels {
            let requests = self.requests.get(&tunnel.id()).cloned().unwrap_or_default();
            let default = tunnel.spec.hostname.clone().unwrap_or_else(|| Hostname::verbatim("site.example.com"));
            let others = self.requests.iter().filter(|(uid, _)| **uid != tunnel.id());
            let results = ClaimResults {
                names: Some(Names {
                    generation: tunnel.metadata.generation,
                    base: base.clone(),
                    default: default.clone(),
                }),
                requests,
                problems: BTreeMap::new(),
                shadowed: self.shadowed.clone(),
                contested: others.flat_map(|(_, requests)| requests.keys()).cloned().collect(),
                former_holders: BTreeMap::new(),
            };
            self.state.observe(Event::Claims(tunnel.id(), results.into()));

            let (name, status) = (format!("Tunnel {}", tunnel.full_name()), published(tunnel, &base, &default));
            if !self.is_cloudflare_down && self.objects[&name]["status"] != status {
                let mut object = self.objects[&name].clone();
                object["status"] = status;
                self.put(object);
            }
        }
    }

    fn write_status(&mut self, StatusWrite { id, patch, events }: StatusWrite) {
        for warning in events.into_iter().flat_map(|(_, warnings)| warnings) {
            self.events.entry(id.to_string()).or_default().push(format!("{}: {}", warning.reason, warning.message));
        }
        patch.inspect(|patch| self.merge(&id.to_string(), patch));
        self.state.finish_status(id, false);
    }

    fn tunnels(&self) -> Vec<Tunnel> {
        let tunnels = self.objects.values().filter(|object| object["kind"] == "Tunnel");
        tunnels.map(|object| from_value(object.clone()).unwrap()).collect()
    }

    fn merge(&mut self, name: &str, patch: &Value) {
        let mut object = self.objects[name].clone();
        json_patch::merge(&mut object, patch);
        self.put(object);
    }

    fn put(&mut self, object: Value) {
        let event = Event::put(self.store(object));
        self.state.observe(event);
    }

    /// As the API server would. Each new object is younger than the last.
    fn store(&mut self, mut object: Value) -> &Value {
        let (metadata, kind) = (&object["metadata"], object["kind"].as_str().unwrap());
        let key = Key::new(metadata["namespace"].as_str().unwrap_or_default(), metadata["name"].as_str().unwrap());
        let name = format!("{kind} {key}");
        self.revision += 1;
        let created = DateTime::from_timestamp(1_800_000_000 + self.revision as i64, 0);
        let mut kept = json!({"uid": self.revision.to_string(), "generation": 1, "creationTimestamp": created});
        json_patch::merge(&mut kept, &object["metadata"]);
        if let Some(old) = self.objects.get(&name) {
            (kept["uid"], kept["creationTimestamp"]) =
                (old["metadata"]["uid"].clone(), old["metadata"]["creationTimestamp"].clone());
            kept["generation"] =
                json!(old["metadata"]["generation"].as_i64().unwrap() + i64::from(old["spec"] != object["spec"]));
            if object["status"].is_null() && !old["status"].is_null() {
                object["status"] = old["status"].clone();
            }
        }
        kept["resourceVersion"] = json!(self.revision.to_string());
        object["metadata"] = kept;
        self.objects.entry(name).and_modify(|old| *old = object.clone()).or_insert(object)
    }

    fn remove(&mut self, name: &str) {
        self.revision += 1;
        self.tables.remove(name.trim_start_matches("Tunnel "));
        self.state.observe(Event::delete(&self.objects.remove(name).unwrap()));
    }
}

pub fn common() -> Vec<Value> {
    serde_saphyr::from_multiple(COMMON).unwrap()
}

pub fn config(flags: &[String]) -> Config {
    let settings = Settings::from_flags(flags).unwrap();
    Config::new(settings, "example.com".parse().unwrap(), "test".parse().unwrap(), "tunnel-system".into())
}

fn start(flags: &[String]) -> (State, Registry) {
    let mut registry = Registry::default();
    (State::new(config(flags).into(), Metrics::register(&mut registry)), registry)
}

/// The status of a Tunnel each of whose hostnames is published, with its login.
fn published(tunnel: &Tunnel, base: &Hostname, default: &Hostname) -> Value {
    let own = tunnel.spec.service_routes().map(|route| route.own_hostname(base).unwrap_or_else(|| default.clone()));
    let names: BTreeSet<Hostname> = own.chain(tunnel.spec.router_hostnames().map(|entry| entry.name.clone())).collect();
    let logins =
        tunnel.spec.router_hostnames().filter_map(|entry| Some((entry.name.as_str(), entry.access.as_ref()?.hash())));
    let logins: BTreeMap<&str, String> = logins.collect();
    let audiences: Value = logins.keys().map(|name| (*name, format!("audience-of-{name}"))).collect();
    let time = "2030-01-01T00:00:00Z";
    json!({
        "observedGeneration": tunnel.metadata.generation,
        "activatedAt": time,
        "tunnelId": tunnel.full_name().replace('/', "-"),
        "hostnames": names.iter().map(|name| json!({"name": name, "held": true, "published": true})).collect::<Value>(),
        "access": {"team": "team", "policyHash": "1", "audiences": audiences, "logins": logins},
        "conditions": [{"type": "ConnectorReady", "status": "True", "reason": "Ready", "message": "", "lastTransitionTime": time}],
    })
}
