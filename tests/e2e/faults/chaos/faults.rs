//! What goes wrong with Cloudflare, the API server, and the operator and its settings.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use sandbox::{
    FaultId, RateLimit, Signal,
    scenario::{Action, CallFault, DOMAINS, HAND_OVER, Misconfiguration, NAMESPACES, Outage, Story},
};

use crate::support::*;

/// Longer than the operator waits for an answer.
const LATE: Duration = Duration::from_secs(12);

pub struct Faults {
    world: World,
    armed: Vec<FaultId>,
    /// The faults that make a write land late, until they hit.
    delays: Vec<FaultId>,
    late_until: Option<Instant>,
    /// The outages that are faults of calls.
    refusals: BTreeMap<Outage, FaultId>,
    are_pods_refused: bool,
    pub hits: u64,
}

impl Faults {
    pub async fn start(world: &World, story: &Story) -> Self {
        let limit = RateLimit { quota: 600, window_seconds: 10 };
        world.control.configure(|settings| settings.rate_limit = Some(limit)).await.unwrap();
        let (armed, delays, late_until, refusals, are_pods_refused, hits) = Default::default();
        let faults = Self { world: world.clone(), armed, delays, late_until, refusals, are_pods_refused, hits };
        faults.restart_with_settings(story).await;
        faults
    }

    /// `story` has the action already. Those that are no fault are ignored.
    pub async fn act(&mut self, action: &Action, story: &Story) {
        match action {
            Action::Call(target, fault, skip) => {
                let id = self.world.control.add_fault(describe(*target, *fault).skip(*skip).times(1)).await.unwrap();
                self.armed.push(id);
                self.delays.extend((*fault == CallFault::LandsLate).then_some(id));
            }
            Action::Outage(_) => self.set_outages(story).await,
            Action::Heal(_) => {
                for id in std::mem::take(&mut self.armed) {
                    let hits = self.world.control.remove_fault(id).await.unwrap();
                    if hits > 0 && self.delays.contains(&id) {
                        self.note_late_call();
                    }
                    self.hits += hits;
                }
                self.delays.clear();
                self.set_outages(story).await;
            }
            Action::Crash => {
                for pod in self.world.operator_pods().await.unwrap() {
                    // It may be between two lives already.
                    self.world.control.signal_pod(fixed::RELEASE_NAMESPACE, &pod, Signal::Kill).await.ok();
                }
            }
            Action::NewLeader => drop(self.in_release(&["delete", "pods", "--all"]).await),
            Action::Misconfiguration(_) | Action::DefaultLogin(_) => self.restart_with_settings(story).await,
            _ => {}
        }
    }

    pub async fn has_late_calls(&mut self) -> bool {
        for id in std::mem::take(&mut self.delays) {
            match self.world.control.hits(id).await.unwrap() {
                0 => self.delays.push(id),
                _ => self.note_late_call(),
            }
        }
        self.late_until > Some(Instant::now())
    }

    fn note_late_call(&mut self) {
        self.late_until = Some(Instant::now() + LATE + seconds(2));
    }

    async fn set_outages(&mut self, story: &Story) {
        let (control, is_on) = (&self.world.control, |outage| story.outages.contains(&outage));
        control
            .configure(|settings| {
                settings.access_permission = !is_on(Outage::Access);
                settings.tokens = (!is_on(Outage::TokenRevoked)).then(|| fixed::API_TOKEN.into()).into_iter().collect();
                settings.hidden_zones =
                    is_on(Outage::ZoneLost).then(|| fixed::OTHER_DOMAIN.into()).into_iter().collect();
                settings.shuffle_listings = is_on(Outage::Listings);
                settings.max_page_size = is_on(Outage::Listings).then_some(2);
            })
            .await
            .unwrap();
        control.kubernetes_outage(is_on(Outage::ApiServer)).await.unwrap();
        control.stall_watches(is_on(Outage::Watches)).await.unwrap();
        // Here routers get their tables and cannot confirm them, which looks the same to the operator.
        let confirmations = Fault::kubernetes(Effect::status(503)).body("table.tunnel-operator.dev");
        for (outage, fault) in
            [(Outage::Cloudflare, Fault::cloudflare(Effect::status(503))), (Outage::Tables, confirmations)]
        {
            if is_on(outage) && !self.refusals.contains_key(&outage) {
                self.refusals.insert(outage, control.add_fault(fault).await.unwrap());
            } else if !is_on(outage)
                && let Some(id) = self.refusals.remove(&outage)
            {
                self.hits += control.remove_fault(id).await.unwrap();
            }
        }
        if std::mem::replace(&mut self.are_pods_refused, is_on(Outage::Pods)) != is_on(Outage::Pods) {
            let change: &[&str] = if self.are_pods_refused {
                &["create", "quota", "full", "--hard=pods=0"]
            } else {
                &["delete", "quota/full"]
            };
            for namespace in NAMESPACES {
                self.world.run_kubectl(&[change, &["-n", namespace]].concat()).await;
            }
        }
    }

    /// Returns once no operator has the old settings. The new one may be unable to start.
    async fn restart_with_settings(&self, story: &Story) {
        let mut domains: Vec<Value> = serde_json::from_str(DOMAINS).unwrap();
        let (mut base, mut install) = (fixed::BASE_DOMAIN, "chaos");
        let (mut class, mut login) = ("cloudflare-tunnel", story.default_login);
        match story.slip {
            Some(Misconfiguration::DefaultLogin) => login = None,
            Some(Misconfiguration::IngressClass) => class = "cloudflare-tunel",
            Some(Misconfiguration::Domains) => drop(domains.remove(0)),
            Some(Misconfiguration::BaseDomain) => base = "dev.example.com",
            Some(Misconfiguration::InstallId) => install = "other",
            None => {}
        }
        let settings = [
            format!("DOMAINS={}", json!(domains)),
            format!("HAND_OVER={HAND_OVER}"),
            format!("CLOUDFLARE_BASE_DOMAIN={base}"),
            format!("INSTALL_ID={install}"),
            format!("INGRESS_CLASS={class}"),
            format!("DEFAULT_ACCESS={}", login.map_or(json!({}), |emails| json!({"emails": emails}))),
        ];
        let old = self.in_release(&["get", "pods", "-o=name"]).await;
        let settings = settings.each_ref().map(String::as_str);
        let said = self.in_release(&[&["set", "env", "deployment", fixed::RELEASE], &settings[..]].concat()).await;
        eventually("the old operator to go", async || {
            let pods = self.in_release(&["get", "pods", "-o=name"]).await;
            (!said.contains("updated") || !old.lines().any(|pod| pods.contains(pod))).then_some(())
        })
        .await;
    }

    async fn in_release(&self, args: &[&str]) -> String {
        self.world.run_kubectl(&[args, &["-n", fixed::RELEASE_NAMESPACE]].concat()).await
    }
}

fn describe(target: sandbox::Target, fault: CallFault) -> Fault {
    let any = |effect| Fault::new(target, effect);
    match fault {
        CallFault::Fails => any(Effect::status(503)),
        CallFault::IsThrottled => any(Effect::throttled(2)),
        CallFault::Hangs => any(Effect::Hang),
        CallFault::LandsLate => any(Effect::Delay { ms: LATE.as_millis() as u64 }).writes_only(),
        CallFault::LosesReply => any(Effect::LoseReply).writes_only(),
        CallFault::CrashesBefore => any(Effect::CrashBefore).writes_only(),
        CallFault::CrashesAfter => any(Effect::CrashAfter).writes_only(),
    }
}
