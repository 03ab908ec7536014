//! Runs the translator against the real cluster: one set of watches, a `kube_runtime::Controller` whose objects are
//! parents, and a queue of statuses beside it.
//!
//! A *parent* is what routes attach to: a Gateway, a namespace's Ingresses, or a Tunnel that a user wrote.

mod children;
mod class;
mod endpoint_access;
mod manifests;
mod parent;
mod statuses;
mod watches;

use std::{pin::pin, sync::Arc};

use futures::{FutureExt, StreamExt, channel::mpsc::unbounded};
use kube::Client;
use kube_runtime::{Controller, controller, reflector, watcher};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, watch},
    task::{JoinSet, yield_now},
};

use self::{children::Owned, endpoint_access::Needs, parent::ParentObject, watches::Watches};
use super::state::{Event, State};
use crate::{
    cluster::Tunnels,
    controller::{ClaimResults, Config, FromTranslator, Metrics},
    resource::Uid,
    store::Store,
    wire::FailingRoutes,
};

const PARALLEL_PARENTS: u16 = 16;
/// How many events are taken in before the parents that they concern are reconciled.
const MAX_EVENTS_AT_ONCE: usize = 256;

/// The translator's channels to the rest of the operator.
pub struct ControllerLink {
    /// From the Tunnel controller: which hostnames each Tunnel has won.
    pub incoming: mpsc::UnboundedReceiver<(Uid, ClaimResults)>,
    /// To the Tunnel controller: which hostnames each Tunnel asks for, and a summary of its routes.
    pub outgoing: mpsc::UnboundedSender<(Uid, FromTranslator)>,
    /// From the scraper of the routers' metrics.
    pub failing: watch::Receiver<FailingRoutes>,
}

struct Context {
    client: Client,
    config: Arc<Config>,
    store: Arc<Store>,
    state: Mutex<State>,
    /// Notified when a reconciliation may have left something in the state's outbox, or a status to write.
    work_pending: Notify,
    owned: Owned,
    endpoint_needs: Needs,
}

/// Runs for as long as this replica leads.
pub async fn run(
    client: Client,
    tunnels: Arc<Tunnels>,
    config: Arc<Config>,
    metrics: Metrics,
    store: Arc<Store>,
    mut link: ControllerLink,
) {
    let (mut watches, owned) = Watches::start(&client, &config, tunnels.clone()).await;
    let state = Mutex::new(State::new(config.clone(), metrics));
    let context = Arc::new(Context {
        client,
        config,
        store,
        state,
        work_pending: Notify::new(),
        owned,
        endpoint_needs: Needs::default(),
    });

    let (parents, mut writer) = reflector::store::<ParentObject>();
    let (trigger, triggers) = unbounded();
    // Parents are not Kubernetes objects, so this loop fills the store. The Controller starts once the store is ready.
    writer.apply_watcher_event(&watcher::Event::InitDone);
    let controller = Controller::for_stream(triggers.map(Ok), parents)
        .with_config(controller::Config::default().concurrency(PARALLEL_PARENTS))
        .run(parent::reconcile, parent::retry, context.clone());
    let mut controller = pin!(controller);

    let mut tasks = JoinSet::new();
    tasks.spawn(class::ensure(context.clone(), watches.has_gateway_api()));
    tasks.spawn({
        let (context, tunnels) = (context.clone(), tunnels.clone());
        async move {
            endpoint_access::reconcile_bindings(
                &context.client,
                &context.config.settings,
                tunnels,
                &context.endpoint_needs,
            )
            .await
        }
    });
    loop {
        let outbox = context.state.lock().take_outbox();
        for message in outbox.messages {
            // Sending fails only when the leadership has ended.
            link.outgoing.send(message).ok();
        }
        for tunnel in &outbox.deleted_tunnels {
            context.owned.applied.forget(tunnel);
            context.endpoint_needs.forget(tunnel);
        }
        for id in outbox.deleted_parents {
            writer.apply_watcher_event(&watcher::Event::Delete(ParentObject::new(id)));
        }
        for parent in outbox.due.into_iter().map(ParentObject::new) {
            writer.apply_watcher_event(&watcher::Event::Apply(parent.clone()));
            trigger.unbounded_send(parent).ok();
        }
        if outbox.must_list_routes {
            watches.list_routes();
        }
        let has_more_statuses = statuses::start_writes(&context, &mut tasks);

        let mut next_event = async || {
            tokio::select! {
                event = watches.next() => Some(event),
                Some((uid, results)) = link.incoming.recv() => tunnels.exists(&uid).then(|| Event::Claims(uid, results.into())),
                Ok(()) = link.failing.changed() => Some(Event::Failing(link.failing.borrow_and_update().clone())),
            }
        };
        let first = tokio::select! {
            event = next_event() => event,
            Some(_) = controller.next() => None,
            Some(ended) = tasks.join_next() => {
                ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
                None
            }
            () = context.work_pending.notified() => None,
            () = yield_now(), if has_more_statuses => None,
        };
        let rest = std::iter::from_fn(|| next_event().now_or_never()).take(MAX_EVENTS_AT_ONCE).flatten();
        for event in first.into_iter().chain(rest) {
            context.state.lock().observe(event);
        }
    }
}
