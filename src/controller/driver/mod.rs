//! Runs the engine against the real world: it feeds it the watches, and carries out its tasks.

mod audit;
mod clock;
mod install_report;
mod object;
mod operator;
mod reaper;
mod steps;
mod tenancy;
mod watches;
mod workload;

use std::{collections::HashMap, sync::Arc};

use futures::FutureExt;
pub use operator::Operator;
pub use tenancy::Tenancy;
use tokio::{
    sync::{RwLock, broadcast::error::RecvError, watch},
    task::JoinSet,
    time::sleep_until,
};
use tokio_util::sync::CancellationToken;

use self::{clock::Clock, steps::Hands, watches::Watches};
use super::{
    claims::Tenants,
    config::Config,
    engine::{Engine, Event, Health, Task},
    step::{Fact, Failure},
};
use crate::{cluster::Change, resource::Uid};

/// How much news is taken in before the engine decides, so that a burst does not hold up its steps.
const MAX_NEWS_AT_ONCE: usize = 256;

/// Serves one class as the leader until `shutdown`, then finishes the steps in hand. Dropping it
/// stops them all. The cache of Tunnels must have caught up, or it would miss the last leader's claims.
pub async fn lead(
    operator: Arc<Operator>,
    config: Arc<Config>,
    tenancy: Arc<Tenancy>,
    shutdown: CancellationToken,
    on_started: impl Fn(),
) {
    let start = Watches::start(operator.client.clone(), &config.settings.class_name);
    let Some((watches, owned)) = shutdown.run_until_cancelled(start).await else { return };
    let hands =
        Arc::new(Hands { operator: operator.clone(), config: config.clone(), owned, reaping: RwLock::default() });
    let (health, reported) = watch::channel(None);
    let report = async {
        if config.former_class.is_none() {
            install_report::run(&operator, reported, on_started).await;
        }
        std::future::pending().await
    };
    let engine = Engine::new(config.clone(), operator.metrics.clone());
    let driver = Driver {
        engine,
        hands: hands.clone(),
        clock: Clock::start(),
        running: JoinSet::new(),
        tenancy,
        told: HashMap::new(),
    };
    tokio::select! {
        () = driver.run(watches, health, shutdown) => {}
        () = reaper::run(&operator, &config, &hands.reaping) => {}
        () = report => {}
    }
}

type Ended = (Task, Result<Fact, Failure>);

struct Driver {
    engine: Engine,
    hands: Arc<Hands>,
    clock: Clock,
    running: JoinSet<Box<Ended>>,
    tenancy: Arc<Tenancy>,
    /// What the engine has been told of tenants.
    told: HashMap<Uid, Arc<Tenants>>,
}

enum News {
    Tunnels(Result<Change, RecvError>),
    Watched(Event),
    Tenants,
    Ended(Box<Ended>),
}

impl Driver {
    async fn run(mut self, mut watches: Watches, health: watch::Sender<Option<Health>>, shutdown: CancellationToken) {
        let operator = self.hands.operator.clone();
        let (mut changes, mut token) = (operator.tunnels.changes(), operator.cloudflare.token().replacements());
        let mut tenants = self.tenancy.tenants.subscribe();
        self.take(News::Tunnels(Ok(Change::Relisted)));
        self.take(News::Tenants);
        let mut next_news = async |running: &mut JoinSet<Box<Ended>>| {
            tokio::select! {
                Some(ended) = running.join_next() => {
                    News::Ended(ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
                }
                change = changes.recv() => News::Tunnels(change),
                Some(event) = watches.events.recv() => News::Watched(event),
                Ok(()) = tenants.changed() => News::Tenants,
                Ok(()) = token.changed() => News::Watched(Event::TokenReplaced),
            }
        };
        while !shutdown.is_cancelled() {
            self.engine.poll(self.clock.now()).into_iter().for_each(|task| self.spawn(task));
            self.engine.take_standings().into_iter().for_each(|(uid, standings)| self.tenancy.answer(uid, standings));
            health.send_if_modified(|known| {
                known.as_ref() != self.engine.health() && {
                    *known = self.engine.health().cloned();
                    true
                }
            });
            let due = self.engine.next_poll().map(|moment| self.clock.instant(moment));
            tokio::select! {
                news = next_news(&mut self.running) => self.take(news),
                Some(()) = futures::future::OptionFuture::from(due.map(sleep_until)) => {}
                () = shutdown.cancelled() => {}
            }
            for _ in 0..MAX_NEWS_AT_ONCE {
                let Some(news) = next_news(&mut self.running).now_or_never() else { break };
                self.take(news);
            }
        }
        while self.running.join_next().await.is_some() {}
    }

    fn spawn(&mut self, task: Task) {
        let (hands, clock) = (self.hands.clone(), self.clock);
        self.running.spawn(async move {
            // A new leader starts thousands at once, and most end as soon as they run.
            let result = Box::pin(hands.carry_out(&task)).await;
            if let Some(tunnel) = &task.tunnel {
                let cause = if let Err(Failure::Kubernetes(cause)) = &result { Some(cause) } else { None };
                cause.inspect(|error| {
                    tracing::warn!(tunnel = tunnel.full_name(), error, "a Kubernetes call failed; trying again")
                });
                hands.operator.metrics.count_step(clock.now().at - task.began, cause.is_some());
                if !hands.operator.tunnels.exists(&tunnel.id()) {
                    hands.owned.applied.forget(&tunnel.id());
                }
            }
            Box::new((task, result))
        });
    }

    fn take(&mut self, news: News) {
        let (tunnels, now) = (self.hands.operator.tunnels.clone(), self.clock.now());
        match news {
            News::Ended(ended) => self.engine.complete(ended.0, ended.1, now),
            News::Watched(event) => self.engine.observe(event, now),
            News::Tenants => {
                let all = self.tenancy.tenants.borrow().clone();
                let earlier = std::mem::replace(&mut self.told, all.clone());
                for (uid, tenants) in all.into_iter().filter(|(uid, tenants)| earlier.get(uid) != Some(tenants)) {
                    self.engine.observe(Event::Tenants(uid, tenants), now);
                }
            }
            News::Tunnels(Ok(Change::Updated(key))) => {
                tunnels
                    .store()
                    .get(&key)
                    .into_iter()
                    .for_each(|tunnel| self.engine.observe(Event::Tunnel(tunnel), now));
            }
            News::Tunnels(Ok(Change::Removed(tunnel))) => self.forget(tunnel.id()),
            News::Tunnels(Ok(Change::Relisted) | Err(_)) => {
                let gone: Vec<Uid> = self.engine.tunnels().filter(|uid| !tunnels.exists(uid)).cloned().collect();
                gone.into_iter().for_each(|uid| self.forget(uid));
                let mut all = tunnels.store().state();
                all.sort_by_key(|tunnel| tunnel.created_at());
                all.into_iter().for_each(|tunnel| self.engine.observe(Event::Tunnel(tunnel), now));
            }
        }
    }

    fn forget(&mut self, uid: Uid) {
        self.hands.owned.applied.forget(&uid);
        self.tenancy.forget(&uid);
        self.engine.observe(Event::TunnelGone(uid), self.clock.now());
    }
}
