//! Takes in the news, and gives each Gateway that it concerns a turn.

mod news;
mod statuses;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::OptionFuture};
use kube_runtime::reflector::ObjectRef;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{
    api::Gateway,
    cache::{Cache, Source},
    compile::{self, Inputs, Memo},
    context::Context,
    status::{Kind, Queue, Verdicts},
    turn::{self, Memory, Turn},
    watches::{self, Watches},
};
use crate::{
    backoff::doubling,
    cluster::Change,
    resource::Tunnel,
    sidecar::{Files, Key, Owned},
};

const PARALLEL_TURNS: usize = 8;
/// How much news is taken in before the next turn, and how many statuses are compared before a pause.
const BATCH: usize = 256;

struct Translator {
    context: Arc<Context>,
    cache: Cache,
    /// Set while there is a Gateway to serve.
    owned: Option<Arc<Owned>>,
    /// Whether the Ingresses have been compiled.
    has_guests: bool,
    /// For each Gateway that is served, or still has a Tunnel.
    work: BTreeMap<Key, Work>,
    verdicts: BTreeMap<Key, Option<Verdicts>>,
    /// The files that are being read, each with whether it has changed meanwhile.
    fetching: HashMap<Source, bool>,
    statuses: Queue,
    tasks: JoinSet<Done>,
}

#[derive(Default)]
struct Work {
    is_due: bool,
    is_running: bool,
    not_before: Option<Instant>,
    failures: u32,
    memory: Option<Memory>,
    memo: Memo,
    sources: HashSet<Source>,
}

enum Done {
    /// With whether all was written, and how long to rest.
    Turn(Key, Option<Box<(Memory, Verdicts)>>, bool, Duration),
    Fetch(Source, Files),
    /// With whether it must be tried again.
    Status((Key, Kind), bool),
    Class,
}

pub async fn run(context: Arc<Context>) {
    let (mut tunnels, mut standings) = (context.tunnels.changes(), context.tenancy.standings.subscribe());
    let (mut gateways, mut rest) = (watches::of_gateways(&context.client), Watches::new());
    let (cache, owned, has_guests, work, verdicts, fetching, statuses, tasks) = Default::default();
    let mut this = Translator { context, cache, owned, has_guests, work, verdicts, fetching, statuses, tasks };
    let (mut last_standings, mut offers) = (HashMap::new(), this.context.guests.offers.subscribe());
    offers.mark_changed();
    loop {
        this.watch_if_needed(&mut rest);
        let (due, has_more) = (this.start_turns(), this.write_statuses());
        tokio::select! {
            Some(news) = gateways.next() => this.take(news),
            Some(news) = rest.next() => this.take(news),
            Some(done) = this.tasks.join_next() => {
                this.finish(done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())));
            }
            change = tunnels.recv() => match change {
                Ok(Change::Updated(key)) => this.wake_tunnel(&Key::new(&key.namespace.unwrap_or_default(), &key.name)),
                Ok(Change::Removed(tunnel)) => {
                    this.context.applied.forget(&tunnel.id());
                    this.wake_tunnel(&Key::of(&*tunnel));
                }
                Ok(Change::Relisted) | Err(_) => this.wake_all(),
            },
            Ok(()) = standings.changed() => {
                let earlier = std::mem::replace(&mut last_standings, standings.borrow_and_update().clone());
                let changed = last_standings.iter().filter(|&(uid, now)| earlier.get(uid) != Some(now));
                let changed: Vec<Arc<Tunnel>> = changed.filter_map(|(uid, _)| this.context.tunnels.get(uid)).collect();
                changed.iter().for_each(|tunnel| this.wake_tunnel(&Key::of(&**tunnel)));
            }
            Ok(()) = offers.changed() => this.take_offers(&offers.borrow_and_update()),
            Some(()) = OptionFuture::from(due.map(sleep_until)) => {}
            () = tokio::task::yield_now(), if has_more => {}
        }
        for _ in 0..BATCH {
            let Some(Some(news)) = rest.next().now_or_never() else { break };
            this.take(news);
        }
    }
}

impl Translator {
    /// A class that has gone takes no URL with it: only a Gateway's deletion or its move does.
    fn served(&self, key: &Key) -> Option<&Arc<Gateway>> {
        let gateway = self.cache.gateways.get(key).filter(|gateway| !gateway.meta.is_deleted)?;
        let is_ours = match self.cache.classes.get(&Key::new("", &gateway.spec.gateway_class_name)) {
            Some(class) => class.spec.controller_name == self.context.controller_name(),
            None => self.made_for(key).is_some(),
        };
        is_ours.then_some(gateway)
    }

    /// The Tunnel that has the name of a Gateway's, whoever's it is.
    fn tunnel_at(&self, gateway: &Key) -> Option<Arc<Tunnel>> {
        self.context
            .tunnels
            .store()
            .get(&ObjectRef::new(&Tunnel::name_for_gateway(&gateway.name)).within(&gateway.namespace))
    }

    fn made_for(&self, gateway: &Key) -> Option<Arc<Tunnel>> {
        self.tunnel_at(gateway).filter(|it| self.context.config.serves(it) && it.gateway() == Some(&gateway.name))
    }

    fn watch_if_needed(&mut self, rest: &mut Watches) {
        if self.owned.is_none() && !self.verdicts.is_empty() {
            let (watches, owned) = watches::of_the_rest(&self.context.client, &self.context.config.settings.class_name);
            (*rest, self.owned) = (watches, Some(owned.into()));
        } else if self.owned.is_some() && self.work.is_empty() && self.statuses.is_empty() {
            let Cache { classes, gateways, guests, .. } = std::mem::take(&mut self.cache);
            (*rest, self.owned, self.cache) =
                (Watches::new(), None, Cache { classes, gateways, guests, ..Cache::default() });
        }
    }

    /// Returns when the next is due.
    fn start_turns(&mut self) -> Option<Instant> {
        let (now, running) = (Instant::now(), self.work.values().filter(|work| work.is_running).count());
        let mut due: Vec<(Option<Instant>, Key)> = self
            .work
            .iter()
            .filter(|(_, it)| it.is_due && !it.is_running)
            .map(|(key, it)| (it.not_before, key.clone()))
            .collect();
        due.sort();
        let (ready, later) = due.split_at(due.partition_point(|(at, _)| *at <= Some(now)));
        if self.cache.classes.is_listed() && self.cache.gateways.is_listed() {
            ready.iter().take(PARALLEL_TURNS.saturating_sub(running)).for_each(|(_, key)| self.start_turn(key));
        }
        let has_skipped = ready.len() > PARALLEL_TURNS && running < PARALLEL_TURNS && self.is_whole();
        has_skipped.then_some(now).or(later.first().and_then(|(at, _)| *at))
    }

    fn is_whole(&self) -> bool {
        self.cache.is_whole() && self.owned.as_ref().is_some_and(|owned| owned.is_listed())
    }

    fn start_turn(&mut self, key: &Key) {
        let (context, key, began) = (self.context.clone(), key.clone(), Instant::now());
        let (tunnel, made) = (self.tunnel_at(&key), self.made_for(&key));
        let is_whole = self.is_whole() && (self.has_guests || !context.config.settings.serves_ingresses(key.parts()));
        let gateway = self.served(&key).cloned();
        let Some(work) = self.work.get_mut(&key).filter(|_| gateway.is_none() || is_whole) else { return };
        work.is_due = false;
        let Some((gateway, owned)) = gateway.zip(self.owned.clone()) else {
            work.is_running = true;
            self.tasks.spawn(async move {
                let left = made.filter(|tunnel| tunnel.deleted_at().is_none());
                let is_done =
                    OptionFuture::from(left.as_ref().map(|it| turn::remove(&context, it))).await != Some(false);
                Done::Turn(key, None, is_done, Duration::ZERO)
            });
            return;
        };

        let mut memory = work.memory.take().unwrap_or_else(|| Memory::recall(&owned, made.as_deref()));
        let (config, cache, hosts) = (&context.config, &self.cache, memory.hosts());
        let standings = &made.as_ref().and_then(|it| context.tenancy.answer_for(&it.id())).unwrap_or_default();
        let inputs = Inputs {
            config,
            cache,
            gateway: &gateway,
            tunnel: made.as_deref(),
            hosts,
            standings,
            sources: Default::default(),
        };
        let draft = compile::draft(&inputs, &mut work.memo);
        work.sources = inputs.sources.into_inner();
        let is_unread = |source: &&Source| !matches!(source, Source::Service(_)) && !cache.files.contains_key(source);
        let unread: Vec<Source> = work.sources.iter().filter(is_unread).cloned().collect();
        if !unread.is_empty() {
            work.memory = Some(memory);
            return unread.into_iter().for_each(|source| self.fetch(source));
        }
        work.is_running = true;
        // The controller shares this thread, and must have it for at least as long.
        let rest = began.elapsed() * 2;
        self.tasks.spawn(async move {
            let (verdicts, is_done) =
                Turn { context: &context, owned: &owned, draft: &draft, memory: &mut memory }.run(tunnel).await;
            Done::Turn(key, Some((memory, verdicts).into()), is_done, rest)
        });
    }

    fn fetch(&mut self, source: Source) {
        if !self.fetching.contains_key(&source) {
            self.fetching.insert(source.clone(), false);
            let client = self.context.client.clone();
            self.tasks.spawn(async move {
                let files = watches::fetch(&client, &source).await;
                Done::Fetch(source, files)
            });
        }
    }

    fn finish(&mut self, done: Done) {
        match done {
            Done::Turn(key, outcome, is_done, rest) => {
                let (memory, verdicts) = outcome.map(|boxed| *boxed).unzip();
                let Some(work) = self.work.get_mut(&key) else { return };
                work.failures = if is_done { 0 } else { work.failures.saturating_add(1) };
                work.not_before = Some(Instant::now() + if is_done { rest } else { doubling(1, 4, work.failures) });
                (work.is_running, work.is_due, work.memory) = (false, work.is_due || !is_done, memory);
                if verdicts.is_some() || !work.is_due {
                    self.note(key, verdicts);
                }
                self.cache.files.retain(|source, _| self.work.values().any(|work| work.sources.contains(source)));
            }
            Done::Fetch(source, files) => {
                if self.cache.files.insert(source.clone(), files.clone()) != Some(files) {
                    self.wake_served(|work| work.sources.contains(&source));
                }
                if self.fetching.remove(&source) == Some(true) {
                    self.fetch(source);
                }
            }
            Done::Status(item, must_retry) => {
                self.statuses.finish(&item);
                if must_retry {
                    self.statuses.push(item.1, item.0);
                }
            }
            Done::Class => {}
        }
    }
}
