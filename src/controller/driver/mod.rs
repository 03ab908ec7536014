//! Runs the engine against the real world: it feeds it the watches, and carries out its tasks.

mod audit;
mod clock;
mod hostname_audit;
mod install_report;
mod object;
mod operator;
mod pods;
mod reaper;
mod steps;
mod watches;
mod workload;

use std::sync::Arc;

use futures::FutureExt;
pub use hostname_audit::record_hostname;
pub use operator::Operator;
use tokio::{
    sync::{RwLock, broadcast::error::RecvError, mpsc, watch},
    task::JoinSet,
    time::sleep_until,
};
use tokio_util::sync::CancellationToken;

use self::{clock::Clock, steps::Executor, watches::Watches};
use super::{
    config::Config,
    engine::{Engine, Event, Health, Task},
    messages::{ClaimResults, FromTranslator},
    step::{Failure, StepOutput},
};
use crate::{cluster::Change, resource::Uid};

/// How many inputs are taken in before the engine decides, so that a burst does not hold up its steps.
const MAX_INPUTS_AT_ONCE: usize = 256;

/// The controller's ends of its two channels with the translator. Both sides share a thread, and each drains its
/// channel before it decides anything, so neither holds more than one round of messages.
pub struct TranslatorLink {
    pub incoming: mpsc::UnboundedReceiver<(Uid, FromTranslator)>,
    pub outgoing: mpsc::UnboundedSender<(Uid, ClaimResults)>,
}

/// Serves one class as the leader until `shutdown`, then finishes the steps in hand. Dropping it
/// stops them all. The cache of Tunnels must have caught up, or it would miss the last leader's claims.
pub async fn lead(
    operator: Arc<Operator>,
    config: Arc<Config>,
    translator: TranslatorLink,
    shutdown: CancellationToken,
    on_started: impl Fn(),
) {
    let start = Watches::start(operator.client.clone(), &config.settings.class_name);
    let Some((watches, owned)) = shutdown.run_until_cancelled(start).await else { return };
    let executor =
        Arc::new(Executor { operator: operator.clone(), config: config.clone(), owned, reaping: RwLock::default() });
    let (health, reported) = watch::channel(None);
    let report = async {
        if config.former_class.is_none() {
            install_report::run(&operator, reported, on_started).await;
        }
        std::future::pending().await
    };
    let engine = Engine::new(config.clone(), operator.metrics.clone());
    let driver = Driver { engine, executor: executor.clone(), clock: Clock::start(), running: JoinSet::new() };
    tokio::select! {
        () = driver.run(watches, translator, health, shutdown) => {}
        () = reaper::run(&operator, &config, &executor.reaping) => {}
        () = report => {}
    }
}

type Ended = (Task, Result<StepOutput, Failure>);

struct Driver {
    engine: Engine,
    executor: Arc<Executor>,
    clock: Clock,
    running: JoinSet<Box<Ended>>,
}

enum Input {
    Tunnels(Result<Change, RecvError>),
    Watched(Event),
    Translator(Uid, FromTranslator),
    Ended(Box<Ended>),
}

impl Driver {
    async fn run(
        mut self,
        mut watches: Watches,
        mut translator: TranslatorLink,
        health: watch::Sender<Option<Health>>,
        shutdown: CancellationToken,
    ) {
        let operator = self.executor.operator.clone();
        let (mut changes, mut token) = (operator.tunnels.changes(), operator.cloudflare.token().replacements());
        self.take(Input::Tunnels(Ok(Change::Relisted)));
        let mut next_input = async |running: &mut JoinSet<Box<Ended>>| {
            tokio::select! {
                Some(ended) = running.join_next() => {
                    Input::Ended(ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
                }
                change = changes.recv() => Input::Tunnels(change),
                Some(event) = watches.events.recv() => Input::Watched(event),
                Some((uid, message)) = translator.incoming.recv() => Input::Translator(uid, message),
                Ok(()) = token.changed() => Input::Watched(Event::TokenReplaced),
            }
        };
        while !shutdown.is_cancelled() {
            for task in self.engine.poll(self.clock.now()) {
                self.spawn(task);
            }
            for results in self.engine.take_claim_results() {
                // The translator ends only with the controller.
                translator.outgoing.send(results).ok();
            }
            health.send_if_modified(|published| {
                let has_changed = published.as_ref() != self.engine.health();
                if has_changed {
                    *published = self.engine.health().cloned();
                }
                has_changed
            });
            let due = self.engine.next_poll().map(|moment| self.clock.instant(moment));
            tokio::select! {
                input = next_input(&mut self.running) => self.take(input),
                Some(()) = futures::future::OptionFuture::from(due.map(sleep_until)) => {}
                () = shutdown.cancelled() => {}
            }
            for _ in 0..MAX_INPUTS_AT_ONCE {
                let Some(input) = next_input(&mut self.running).now_or_never() else { break };
                self.take(input);
            }
        }
        while self.running.join_next().await.is_some() {}
    }

    fn spawn(&mut self, task: Task) {
        let (executor, clock) = (self.executor.clone(), self.clock);
        self.running.spawn(async move {
            // A new leader starts thousands at once, and most end as soon as they run.
            let result = Box::pin(executor.carry_out(&task)).await;
            if let Some(tunnel) = &task.tunnel {
                let cause = if let Err(Failure::Kubernetes(cause)) = &result { Some(cause) } else { None };
                if let Some(error) = cause {
                    tracing::warn!(tunnel = tunnel.full_name(), error, "a Kubernetes call failed; trying again");
                }
                executor.operator.metrics.count_step(clock.now().at - task.began, cause.is_some());
                if !executor.operator.tunnels.exists(&tunnel.id()) {
                    executor.owned.applied.forget(&tunnel.id());
                }
            }
            Box::new((task, result))
        });
    }

    fn take(&mut self, input: Input) {
        let (tunnels, now) = (self.executor.operator.tunnels.clone(), self.clock.now());
        match input {
            Input::Ended(ended) => self.engine.complete(ended.0, ended.1, now),
            Input::Watched(event) => self.engine.observe(event, now),
            Input::Translator(uid, message) if tunnels.exists(&uid) => {
                self.engine.observe(Event::Translator(uid, message), now);
            }
            Input::Translator(..) => {}
            Input::Tunnels(Ok(Change::Updated(key))) => {
                if let Some(tunnel) = tunnels.store().get(&key) {
                    self.engine.observe(Event::Tunnel(tunnel), now);
                }
            }
            Input::Tunnels(Ok(Change::Removed(tunnel))) => self.forget(tunnel.id()),
            Input::Tunnels(Ok(Change::Relisted) | Err(_)) => {
                let gone: Vec<Uid> = self.engine.tunnels().filter(|uid| !tunnels.exists(uid)).cloned().collect();
                for uid in gone {
                    self.forget(uid);
                }
                let mut all = tunnels.store().state();
                all.sort_by_key(|tunnel| tunnel.created_at());
                for tunnel in all {
                    self.engine.observe(Event::Tunnel(tunnel), now);
                }
            }
        }
    }

    fn forget(&mut self, uid: Uid) {
        self.executor.owned.applied.forget(&uid);
        self.engine.observe(Event::TunnelGone(uid), self.clock.now());
    }
}
