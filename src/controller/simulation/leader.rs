//! One term of leadership in the simulation: the real engine and translator, and the real logic for leases.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chrono::DateTime;
use prometheus_client::registry::Registry;
use sandbox::scenario::{DOMAINS, HAND_OVER, Login, Misconfiguration, Name, QUOTA};

use super::{
    cluster::{Cluster, EPOCH},
    translator::Translator,
};
use crate::{
    controller::{
        Config, Metrics, Settings,
        engine::{Engine, Event},
        plan::lease::{Reachable, Silence},
        settings::DomainList,
        time::{Moment, Now},
    },
    resource::{Uid, annotation},
};

/// The scenarios have one namespace's name below another's wildcard.
const FLAGS: [&str; 4] = [
    "--sweep-grace-sec=100",
    "--foreign-wildcards=warn",
    "--ingress-class=cloudflare-tunnel",
    "--gateway-class=cloudflare-tunnel",
];

pub struct Leader {
    pub engine: Engine,
    pub translator: Translator,
    pub config: Arc<Config>,
    pub began: Duration,
    reachable: Reachable,
    leases: BTreeMap<Uid, WatchedLease>,
}

/// What the leader's watch has shown of one Tunnel's heartbeats.
struct WatchedLease {
    heartbeats: u64,
    last_seen: Moment,
    silence: Silence,
}

/// What the operator is started with.
#[derive(Clone)]
pub struct OperatorSettings {
    pub settings: Settings,
    /// An admin's mistake in the settings.
    pub slip: Option<Misconfiguration>,
    pub default_login: Option<Login>,
}

impl OperatorSettings {
    pub fn new(flags: &[&str]) -> Self {
        let (domains, quota) = (format!("--domains={DOMAINS}"), format!("--max-active-tunnels={QUOTA}"));
        let hand_over = format!("--hand-over={HAND_OVER}");
        let settings = Settings::fixture(&[&[&*domains, &quota, &hand_over][..], &FLAGS, flags].concat());
        Self { settings, slip: None, default_login: None }
    }

    pub fn config(&self) -> Config {
        let mut settings = self.settings.clone();
        settings.default_access.emails =
            self.default_login.unwrap_or_default().iter().map(ToString::to_string).collect();
        let (mut base, mut install) = ("example.com", "sim");
        match self.slip {
            Some(Misconfiguration::Domains) => settings.domains = DomainList(settings.domains.0.split_off(1)),
            Some(Misconfiguration::BaseDomain) => base = "dev.example.com",
            Some(Misconfiguration::InstallId) => install = "other",
            Some(Misconfiguration::DefaultLogin) => settings.default_access.emails.clear(),
            Some(Misconfiguration::IngressClass) => settings.ingress_class = Some("cloudflare-tunel".into()),
            None => {}
        }
        Config::new(settings, base.parse().unwrap(), install.parse().unwrap(), "tunnel-system".into())
    }
}

impl Leader {
    pub fn start(values: &OperatorSettings, cluster: &Cluster, now: Duration) -> Self {
        // An admin who means to drop the default login confirms that at once.
        let is_unconfirmed =
            matches!(values.slip, Some(Misconfiguration::DefaultLogin | Misconfiguration::IngressClass));
        let tunnels = cluster.tunnels.values().filter(|_| is_unconfirmed).map(|stored| &*stored.object);
        let config = Arc::new(values.config().holding_back(tunnels));
        let engine = Engine::new(config.clone(), Metrics::register(&mut Registry::default()));
        let mut leader = Self {
            engine,
            translator: Translator::start(config.clone(), cluster),
            config,
            began: now,
            reachable: Reachable::default(),
            leases: BTreeMap::new(),
        };
        for stored in cluster.tunnels.values() {
            leader.engine.observe(Event::Tunnel(stored.object.clone()), leader.now(now));
        }
        leader
    }

    pub fn now(&self, time: Duration) -> Now {
        Now { at: Moment(time - self.began), wall: DateTime::from_timestamp(EPOCH, 0).unwrap() + time }
    }

    /// Called each second, as the reaper's probe is. Returns whether any Tunnel was deleted.
    pub fn reap(&mut self, cluster: &mut Cluster, is_reachable: bool, is_watching: bool, time: Duration) -> bool {
        let now = self.now(time).at;
        self.reachable.note(is_reachable, now);
        let watched_since = self.reachable.watched_since(Moment::default(), now);
        let mut lapsed: Vec<Name> = Vec::new();
        for (name, stored) in &cluster.tunnels {
            let Some(client) = &stored.client else { continue };
            let (settings, tunnel) = (&self.config.settings, &stored.object);
            let lease = self.leases.entry(tunnel.id()).or_insert_with(|| WatchedLease {
                heartbeats: client.heartbeats,
                last_seen: now,
                silence: Silence::resume(settings, tunnel, now),
            });
            if is_watching && lease.heartbeats != client.heartbeats {
                lease.heartbeats = client.heartbeats;
                lease.last_seen = now;
            }
            lease.silence.count(lease.last_seen, watched_since, now);
            let deadline = watched_since.and_then(|since| lease.silence.deadline(settings, tunnel, since));
            if deadline.is_some_and(|deadline| deadline <= now) {
                // The real deletion names the revision that was seen, so a heartbeat that the watch missed stops it.
                if lease.heartbeats == client.heartbeats {
                    lapsed.push(*name);
                }
                lease.silence.postpone(settings, tunnel, now);
            }
        }
        for &name in &lapsed {
            cluster.update(name, |tunnel| {
                tunnel.metadata.annotations.get_or_insert_default().insert(annotation::LAPSED.into(), String::new());
            });
            cluster.delete(name, time);
        }
        !lapsed.is_empty()
    }
}
