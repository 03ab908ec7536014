//! Random operations and faults, with the invariants checked after each.
//!
//! `CHAOS_OPERATIONS=2000 CHAOS_SEED=1 cargo test --test e2e chaos -- --nocapture` is the long run.
//! The seed fixes what is done; the timing of the real processes is not repeatable.

use std::collections::{BTreeMap, BTreeSet};

use kube::{Api, api::DynamicObject};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sandbox::{FaultId, Record, Signal};
use tokio::task::JoinSet;

use super::converges_to;
use crate::support::*;

const QUOTA: usize = 3;
const NAMES: usize = 16;
const SLUGS: usize = 12;
/// After this many operations the faults end, and everything must come right.
const ROUND: usize = 50;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// A Tunnel that was created and not deleted.
struct Wanted {
    tunnel: Tunnel,
    /// None once its client has died.
    heartbeats: Option<JoinSet<()>>,
}

struct Chaos {
    world: World,
    rng: StdRng,
    namespaces: [String; 2],
    wanted: BTreeMap<usize, Wanted>,
    /// The UID of every Tunnel that was ever created.
    uids: BTreeSet<String>,
    foreign: BTreeMap<String, Record>,
    faults: Vec<FaultId>,
    done: BTreeMap<&'static str, usize>,
    faults_hit: u64,
}

#[test]
fn the_invariants_hold_through_random_operations_and_faults() {
    let (operations, seed) = (setting("CHAOS_OPERATIONS", 100) as usize, setting("CHAOS_SEED", 1));
    let values = ["driftIntervalSec=2", "maxActiveTunnels=3", "connector.drainSec=1"];
    sandbox::test::isolated_within(seconds(240 + 2 * operations as u64), &values, async |world| {
        let limit = sandbox::RateLimit { quota: 600, window_seconds: 10 };
        world.control.configure(|settings| settings.rate_limit = Some(limit)).await.unwrap();
        world.bare_service("web").await;
        world.create_namespace("other").await.unwrap();
        let mut chaos = Chaos {
            namespaces: [world.namespace.clone(), "other".into()],
            rng: StdRng::seed_from_u64(seed),
            wanted: BTreeMap::new(),
            uids: BTreeSet::new(),
            foreign: BTreeMap::new(),
            faults: Vec::new(),
            done: BTreeMap::new(),
            faults_hit: 0,
            world,
        };
        for operation in 1..=operations {
            let name = chaos.operate().await;
            *chaos.done.entry(name).or_default() += 1;
            chaos.check_safety().await;
            if operation % ROUND == 0 {
                chaos.calm_down().await;
            }
        }
        for wanted in std::mem::take(&mut chaos.wanted).into_values() {
            wanted.tunnel.api.delete(&wanted.tunnel.name, &Default::default()).await.ok();
        }
        chaos.calm_down().await;
        assert!(!chaos.world.operator_log().await.contains(fixed::API_TOKEN));
        println!(
            "seed {seed}: {operations} operations, {} calls failed on purpose: {:?}",
            chaos.faults_hit, chaos.done
        );
    });
}

impl Chaos {
    async fn operate(&mut self) -> &'static str {
        // Every draw is made whatever the state, so that the timing cannot change the sequence.
        let (roll, index) = (self.rng.random_range(0..100), self.rng.random_range(0..NAMES));
        let slug = format!("s{}", self.rng.random_range(0..SLUGS));
        let mut rng = StdRng::seed_from_u64(self.rng.random());
        // Gives the operator time to be caught in the middle of something.
        tokio::time::sleep(std::time::Duration::from_millis(rng.random_range(0..200))).await;

        let alive = self.wanted.get_mut(&index).filter(|wanted| wanted.heartbeats.is_some());
        match (roll, alive) {
            (0..62, None) => self.create(index, &slug, &mut rng).await,
            (0..28, Some(wanted)) => {
                wanted.tunnel.edit(json!({"slug": slug})).await;
                "edit"
            }
            (28..52, Some(wanted)) => {
                wanted.tunnel.delete().await;
                self.wanted.remove(&index);
                "delete"
            }
            (52..62, Some(wanted)) => {
                wanted.heartbeats = None;
                "client dies"
            }
            (62..72, _) => self.meddle(&format!("{slug}.example.com"), &mut rng).await,
            _ => self.inject(&mut rng).await,
        }
    }

    async fn create(&mut self, index: usize, slug: &str, rng: &mut StdRng) -> &'static str {
        let (name, namespace) = (format!("t{index}"), &self.namespaces[index % 2]);
        if Tunnel::named(&self.world, namespace, &name).get().await.is_some() {
            return "name still in use";
        }
        let mut spec = json!({"slug": slug, "service": {"name": "web"}});
        if !index.is_multiple_of(4) {
            spec = local_spec(&format!("dev-{}", rng.random_range(0..2)), slug);
        }
        spec["lease"] = json!({"timeoutSeconds": 5});
        let tunnel = Tunnel::create_in(&self.world, namespace, &name, spec).await;
        self.uids.insert(tunnel.get().await.unwrap()["metadata"]["uid"].as_str().unwrap().into());
        self.wanted.insert(index, Wanted { heartbeats: Some(tunnel.keep_alive()), tunnel });
        "create"
    }

    /// Someone in Cloudflare's dashboard. Each call may lose a race with the operator.
    async fn meddle(&mut self, hostname: &str, rng: &mut StdRng) -> &'static str {
        let Some(record) = self.world.cloudflare().await.record(hostname).cloned() else {
            let record = json!({"type": "A", "name": hostname, "content": "192.0.2.1", "ttl": 1});
            let reply =
                self.world.dashboard(Method::POST, "/zones/{zone}/dns_records").json(&record).send().await.unwrap();
            if reply.status().is_success() {
                self.foreign.insert(hostname.into(), self.world.cloudflare().await.record(hostname).unwrap().clone());
            }
            return "foreign record";
        };
        let path = format!("/zones/{{zone}}/dns_records/{}", record.id);
        let tunnel =
            format!("/accounts/{{account}}/cfd_tunnel/{}?cascade=true", record.content.split('.').next().unwrap());
        let (name, request) = match if self.foreign.remove(hostname).is_some() { 0 } else { rng.random_range(0..3) } {
            0 => ("record deleted", self.world.dashboard(Method::DELETE, &path)),
            1 => ("record edited", self.world.dashboard(Method::PATCH, &path).json(&json!({"proxied": false}))),
            _ => ("tunnel deleted", self.world.dashboard(Method::DELETE, &tunnel)),
        };
        request.send().await.unwrap();
        name
    }

    async fn inject(&mut self, rng: &mut StdRng) -> &'static str {
        let control = &self.world.control;
        let kubernetes = |effect| Fault::kubernetes(effect).writes_only();
        let faults = [
            ("Cloudflare 5xx", Fault::cloudflare(Effect::status(503))),
            ("Cloudflare HTML", Fault::cloudflare(Effect::html(502))),
            ("Cloudflare 429", Fault::cloudflare(Effect::throttled(1))),
            ("Cloudflare slow", Fault::cloudflare(Effect::Delay { ms: 700 })),
            ("Cloudflare hangs", Fault::cloudflare(Effect::Hang).writes_only()),
            ("Cloudflare reply lost", Fault::cloudflare(Effect::LoseReply).writes_only()),
            ("crash", Fault::cloudflare(Effect::CrashAfter).writes_only()),
            ("crash", kubernetes(Effect::CrashBefore)),
            ("crash", kubernetes(Effect::CrashAfter)),
            ("Kubernetes 5xx", kubernetes(Effect::status(500))),
            ("Kubernetes reply lost", kubernetes(Effect::LoseReply)),
        ];
        let (name, fault) = faults.choose(rng).unwrap().clone();
        let length = std::time::Duration::from_millis(rng.random_range(200..1500));
        match rng.random_range(0..16) {
            0 => {
                control.kubernetes_outage(true).await.unwrap();
                tokio::time::sleep(length).await;
                control.kubernetes_outage(false).await.unwrap();
                "API server outage"
            }
            1 => {
                control.stall_watches(true).await.unwrap();
                "watches stall"
            }
            2 | 3 => {
                control.stall_watches(false).await.unwrap();
                "watches flow"
            }
            4 => {
                for pod in self.world.operator_pods().await.unwrap() {
                    // It may be between two lives already.
                    control.signal_pod(fixed::RELEASE_NAMESPACE, &pod, Signal::Kill).await.ok();
                }
                "crash"
            }
            _ => {
                self.faults.push(control.add_fault(fault.skip(rng.random_range(0..4)).times(1)).await.unwrap());
                name
            }
        }
    }

    async fn tunnels(&self) -> Vec<Value> {
        let all: Api<DynamicObject> = Api::all_with(self.world.client.clone(), &Tunnel::resource());
        all.list(&Default::default()).await.unwrap().iter().map(|tunnel| json!(tunnel)).collect()
    }

    /// What must be true at every moment.
    async fn check_safety(&self) {
        let tunnels = self.tunnels().await;
        let cloudflare = self.world.cloudflare().await;

        let exists = |uid: &str| tunnels.iter().any(|tunnel| tunnel["metadata"]["uid"] == uid);
        let gone = |name: &str| self.uids.iter().any(|uid| name.ends_with(uid) && !exists(uid));
        assert!(!cloudflare.tunnels.iter().any(|tunnel| gone(&tunnel.name)), "a tunnel leaked: {cloudflare:#?}");
        for (hostname, record) in &self.foreign {
            assert_eq!(cloudflare.record(hostname), Some(record), "a foreign record was touched");
        }
        for wanted in self.wanted.values().filter(|wanted| wanted.heartbeats.is_some()) {
            assert!(wanted.tunnel.is_live().await, "{} was reaped with a live client", wanted.tunnel.name);
        }

        let (mut holders, mut slots) = (BTreeSet::new(), BTreeMap::<&str, usize>::new());
        for tunnel in &tunnels {
            let hostnames = tunnel["status"]["hostnames"].as_array().into_iter().flatten();
            for hostname in
                hostnames.filter(|hostname| hostname["held"] == true && tunnel["status"]["phase"] != "Stopping")
            {
                assert!(holders.insert(hostname["name"].as_str().unwrap()), "two holders: {:#}", json!(tunnels));
            }
            if let (Some(owner), Some(_)) =
                (tunnel["spec"]["owner"].as_str(), tunnel["status"]["usesCloudflare"].as_bool())
            {
                *slots.entry(owner).or_default() += 1;
            }
        }
        assert!(slots.values().all(|&used| used <= QUOTA), "over quota: {:#}", json!(tunnels));
    }

    /// What must come true once the faults end.
    async fn calm_down(&mut self) {
        self.world.control.stall_watches(false).await.unwrap();
        for fault in std::mem::take(&mut self.faults) {
            self.faults_hit += self.world.control.remove_fault(fault).await.unwrap();
        }
        // A foreign record keeps a tunnel with no hostname alive, which is not what is counted below.
        for hostname in std::mem::take(&mut self.foreign).into_keys() {
            self.world.delete_record(&hostname).await;
        }
        self.wanted.retain(|_, wanted| wanted.heartbeats.is_some());

        let (mut polls, mut tunnels) = (0, Vec::new());
        let mut at_rest = async || loop {
            polls += 1;
            self.check_safety().await;
            tunnels = self.tunnels().await;
            // The long waits have tests of their own.
            for tunnel in tunnels.iter().filter(|tunnel| polls % 5 == 0 && !is_at_rest(tunnel, &tunnels)) {
                let patch = json!({"metadata": {"annotations": {"tunnel-operator.dev/retry": format!("{}-{polls}", self.uids.len())}}});
                let waits_long =
                    tunnel["status"]["stop"]["attempts"].as_u64() > Some(0) || reason(tunnel) == "DnsConflict";
                if waits_long {
                    let Tunnel { api, name } = self.handle(tunnel);
                    api.patch(&name, &Default::default(), &kube::api::Patch::Merge(patch)).await.ok();
                }
            }
            if tunnels.len() == self.wanted.len() && tunnels.iter().all(|tunnel| is_at_rest(tunnel, &tunnels)) {
                return;
            }
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        };
        let outcome = tokio::time::timeout(seconds(120), at_rest()).await;
        assert!(outcome.is_ok(), "it did not come to rest: {:#}", json!(tunnels));

        // One that was edited to a taken name keeps its tunnel while it waits, with nothing to serve.
        for idle in
            tunnels.iter().filter(|tunnel| reason(tunnel) != "Ready" && tunnel["status"]["usesCloudflare"] == true)
        {
            let idle = self.handle(idle);
            self.wanted.retain(|_, wanted| wanted.tunnel.name != idle.name);
            idle.remove().await;
        }
        let ready: Vec<Tunnel> =
            tunnels.iter().filter(|tunnel| reason(tunnel) == "Ready").map(|tunnel| self.handle(tunnel)).collect();
        converges_to(&self.world, &ready).await;
    }

    fn handle(&self, tunnel: &Value) -> Tunnel {
        let metadata = &tunnel["metadata"];
        Tunnel::named(&self.world, metadata["namespace"].as_str().unwrap(), metadata["name"].as_str().unwrap())
    }
}

fn reason(tunnel: &Value) -> &str {
    condition(&tunnel["status"], "Ready")["reason"].as_str().unwrap_or_default()
}

/// Ready, failed for good, or waiting for something that another really has.
fn is_at_rest(tunnel: &Value, all: &[Value]) -> bool {
    let ready_with = |field: &str| {
        all.iter().filter(|other| reason(other) == "Ready" && other["spec"][field] == tunnel["spec"][field]).count()
    };
    let settled = match reason(tunnel) {
        "Ready" => true,
        "SlugConflict" | "DnsConflict" if tunnel["status"]["phase"] == "Failed" => !tunnel["spec"]["owner"].is_null(),
        "SlugConflict" => ready_with("slug") == 1,
        "QuotaExceeded" => ready_with("owner") == QUOTA,
        _ => false,
    };
    settled
        && tunnel["metadata"]["deletionTimestamp"].is_null()
        && tunnel["status"]["observedGeneration"] == tunnel["metadata"]["generation"]
}
