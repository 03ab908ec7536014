//! Creates the Tunnel, holds its lease, recreates it after the lease lapses, and deletes it at the end.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::future::OptionFuture;
use kube::ResourceExt;
use tokio::time::{sleep, timeout};

use super::{connector::Connector, lock_file::LockFile, readiness, reclaim, upload::Upload};
use crate::{
    cli::{
        account::Account,
        cloudflared::Cloudflared,
        cluster::ApiError,
        history::History,
        lease::{Ending, HeartbeatNotice, Lease, LeaseEvent, Moment},
        session::{ConnectionState, ExitReason, Session},
        stop::until_gone,
        text::span,
    },
    resource::{LocalTarget, Reason, Slug, StopReason, Ttl, Tunnel, TunnelSpec, label},
    wire::login::NewObject,
};

/// How long the exit waits for the operator's cleanup, which goes on regardless.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the exit waits for a login, if the deletion needs one.
const DELETE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long to wait for a lapsed Tunnel to give up its quota slot, before creating the next.
const LAPSED_CLEANUP_TIMEOUT: Duration = Duration::from_secs(60);
const HISTORY_TIMEOUT: Duration = Duration::from_secs(10);
const RECREATE_RETRY: Duration = Duration::from_secs(2);

pub struct Lifecycle<'a> {
    pub account: &'a Account,
    pub session: &'a Session,
    /// None for a Service, whose connector the operator runs.
    pub cloudflared: Option<&'a Cloudflared>,
    /// The seed of the random slugs.
    pub seed: &'a str,
}

enum Recreation {
    Created(Box<Tunnel>),
    SessionEnded(ExitReason),
}

impl Lifecycle<'_> {
    pub async fn run(&self, mut spec: TunnelSpec) -> Result<ExitReason> {
        let (began, ttl) = (Moment::now(), spec.ttl.as_ref().and_then(Ttl::duration));
        let Self { session, account, .. } = self;
        let username = session.username.borrow().clone();
        session.progress(format!("Creating a tunnel {} as {username}", account.place(false)));
        let mut tunnel = self.create(&spec).await.map_err(|error| self.creation_error(error))?;

        let mut may_reclaim = true;
        loop {
            let outcome = self.run_tunnel(&tunnel, &spec).await;
            if outcome.is_err() && self.has_slug_conflict() && may_reclaim {
                may_reclaim = false;
                let Some(has_freed) = session.quit.run_until_cancelled(reclaim::run(account, session)).await else {
                    return Ok(ExitReason::Interrupted);
                };
                if has_freed? {
                    session.link.send_replace(ConnectionState::Connecting);
                    tunnel = self.create(&spec).await.map_err(|error| self.creation_error(error))?;
                    continue;
                }
            }
            match outcome? {
                None => return Ok(ExitReason::Interrupted),
                Some(Ending::Stopped) => return Ok(ExitReason::Deleted),
                Some(Ending::Expired) => return Ok(ExitReason::TtlExpired),
                Some(Ending::Lapsed) if self.was_stopped_meanwhile(&tunnel).await => return Ok(ExitReason::Deleted),
                Some(Ending::Lapsed) => session
                    .warn("The lease lapsed while this machine was asleep, offline or not signed in as the owner"),
            }
            session.set_online(false);
            session.tunnel.send_replace(None);
            session.progress("Bringing the same URL back");
            // If the old Tunnel's cleanup is stuck, the new Tunnel's status will say what it waits for.
            session.quit.run_until_cancelled(until_gone(account, &tunnel, LAPSED_CLEANUP_TIMEOUT)).await;

            match self.recreate(&mut spec, began, ttl).await? {
                Recreation::Created(next) => tunnel = *next,
                Recreation::SessionEnded(reason) => return Ok(reason),
            }
        }
    }

    /// Creates the Tunnel again after a lapse, retrying transient errors. `began` and `ttl` are the session's.
    async fn recreate(&self, spec: &mut TunnelSpec, began: Moment, ttl: Option<Duration>) -> Result<Recreation> {
        let Self { session, account, .. } = self;
        loop {
            if session.quit.is_cancelled() {
                return Ok(Recreation::SessionEnded(ExitReason::Interrupted));
            }
            // The time limit belongs to the session, not to each of its Tunnels.
            if let Some(ttl) = ttl {
                let Some(left) = Ttl::of(ttl.saturating_sub(began.elapsed())) else {
                    return Ok(Recreation::SessionEnded(ExitReason::TtlExpired));
                };
                spec.ttl = Some(left);
            }
            let Some(username) = session.quit.run_until_cancelled(account.whoami()).await else {
                return Ok(Recreation::SessionEnded(ExitReason::Interrupted));
            };
            // Renewed credentials may have another username, and the owner must be the caller.
            let create = async {
                let username = username?;
                session.username.send_replace(username.clone());
                spec.owner = Some(username);
                self.create(spec).await
            };
            match create.await {
                Ok(tunnel) => return Ok(Recreation::Created(Box::new(tunnel))),
                Err(error) if error.is_transient() => {
                    session.warn(format!("Cannot create the tunnel, retrying: {error}"))
                }
                Err(error) => return Err(self.creation_error(error)),
            }
            session.quit.run_until_cancelled(sleep(RECREATE_RETRY)).await;
        }
    }

    fn has_slug_conflict(&self) -> bool {
        let tunnel = self.session.tunnel.borrow();
        tunnel.as_ref().is_some_and(|last_seen| last_seen.status_or_empty().ready_reason_is(Reason::SlugConflict))
    }

    /// Whether a user stopped the Tunnel while this machine slept. Only the operator's history records that.
    async fn was_stopped_meanwhile(&self, tunnel: &Tunnel) -> bool {
        if self.session.tunnel.borrow().as_ref().is_some_and(|last_seen| last_seen.deleted_at().is_some()) {
            return false;
        }
        let history = async { History::open(self.account).await?.tunnels().await };
        let history = self.session.quit.run_until_cancelled(timeout(HISTORY_TIMEOUT, history)).await;
        let Some(Ok(Ok(history))) = history else { return false };
        let reason = history.into_iter().find(|past| past.id == tunnel.id().as_str()).and_then(|past| past.stop_reason);
        reason.as_deref() == Some(StopReason::UserRequested.as_str())
    }

    /// Never cancelled: a request that is abandoned may still create the Tunnel.
    async fn create(&self, spec: &TunnelSpec) -> Result<Tunnel, ApiError> {
        let mut wanted = Tunnel::new(&format!("{}{}", NewObject::NAME_PREFIX, Slug::random()), spec.clone());
        let other_slugs = spec.local.iter().flat_map(|local| &local.more).map(|more| &more.slug);
        if other_slugs.chain([&spec.slug]).flatten().any(|slug| *slug == Slug::from_seed(self.seed, 0)) {
            wanted.metadata.labels = Some([(label::SLUG_SEED.into(), self.seed.into())].into());
        }
        let created = self.account.create(&wanted).await;
        if created.as_ref().is_err_and(ApiError::is_transient) {
            // Perhaps only the reply was lost. If this fails too, the lease cleans up.
            if let Ok(Some(stray)) = self.account.get(self.account.namespace(), &wanted.name_any()).await {
                self.account.delete(&stray).await.ok();
            }
        }
        created
    }

    fn creation_error(&self, error: ApiError) -> anyhow::Error {
        let hint = match error.code() {
            Some(403) if matches!(self.account, Account::Cluster(_)) => {
                "\nChoose another namespace with -n, or see `kubectl tunnel doctor`."
            }
            _ => "",
        };
        anyhow::anyhow!("cannot create a tunnel {}: {error}{hint}", self.account.place(false))
    }

    /// Runs one Tunnel from its creation to its cleanup. None if the user quit.
    async fn run_tunnel(&self, tunnel: &Tunnel, wanted: &TunnelSpec) -> Result<Option<Ending>> {
        let session = self.session;
        let lock_file = LockFile::acquire(&tunnel.name_any());
        session.secret.send_replace(None);
        session.tunnel.send_replace(Some(Arc::new(tunnel.clone())));
        let mut connector = self.cloudflared.map(|program| Connector::new(program, self.account, session));
        let lease = Lease::new(self.account, tunnel.clone()).hold(|event| self.report_lease_event(event));
        let mut upload = Upload::new(self.account, session, tunnel.id());

        let outcome = tokio::select! {
            biased;
            () = session.quit.cancelled() => Ok(None),
            ending = lease => ending.map(Some).map_err(Into::into),
            Err(error) = async { ensure_no_fields_dropped(wanted, &tunnel.spec)?; self.serve(connector.as_mut()).await } => Err(error),
            Some(never) = OptionFuture::from(upload.as_mut().map(Upload::run)) => match never {},
        };

        let is_ours_to_remove = !matches!(outcome, Ok(Some(_)));
        if !matches!(outcome, Ok(Some(Ending::Lapsed))) {
            session.link.send_replace(ConnectionState::Closing);
        }
        if matches!(outcome, Ok(None)) {
            session.progress("Stopping");
        }
        // cloudflared first: Cloudflare does not delete a tunnel that is connected.
        if let Some(connector) = connector {
            connector.stop().await;
        }
        if let Some(upload) = upload
            && is_ours_to_remove
        {
            upload.finish().await;
        }
        let removal = if is_ours_to_remove { self.remove(tunnel).await } else { Ok(()) };
        if let Some(lock_file) = lock_file
            && removal.is_ok()
        {
            lock_file.remove();
        }
        let ending = outcome?;
        removal?;
        Ok(ending)
    }

    fn report_lease_event(&self, event: LeaseEvent) {
        let session = self.session;
        match event {
            LeaseEvent::Changed(tunnel) => {
                session.tunnel.send_replace(Some(tunnel));
            }
            LeaseEvent::Heartbeat(notice) => match &notice {
                HeartbeatNotice::Missed(_) => session.warn(notice.to_string()),
                HeartbeatNotice::Recovered => session.progress(notice.to_string()),
                HeartbeatNotice::Renamed(username) => {
                    // Each of the session's Tunnels notices the new username, but the user is told once.
                    let previous = session.username.send_replace(username.clone());
                    if previous != *username {
                        session.progress(notice.to_string());
                    }
                }
            },
        }
    }

    /// Ends only if the Tunnel cannot be made to serve.
    async fn serve(&self, connector: Option<&mut Connector<'_>>) -> Result<Infallible> {
        let Self { account, session, .. } = self;
        let is_local = connector.is_some();
        let follow_status = async {
            let mut link = session.link.subscribe();
            tokio::select! {
                biased;
                // With local rules, cloudflared serves before the Tunnel is ready.
                _ = link.wait_for(|link| *link == ConnectionState::Online) => {}
                ready = readiness::wait(account, session) => ready?,
            }
            let is_open = session.tunnel.borrow().as_ref().is_some_and(|tunnel| !tunnel.status_or_empty().protected);
            if is_open && session.forwards.iter().any(|forward| forward.scheme.is_stream()) {
                session.warn("Anyone who knows the hostname can connect. --allow puts a login in front");
            }
            readiness::follow(session, |is_ready| {
                if !is_local {
                    session.set_online(is_ready);
                }
            })
            .await
        };
        tokio::select! {
            biased;
            failure = follow_status => failure,
            Some(failure) = OptionFuture::from(connector.map(Connector::run)) => failure,
        }
    }

    async fn remove(&self, tunnel: &Tunnel) -> Result<()> {
        let name = tunnel.name_any();
        let deleted = timeout(DELETE_TIMEOUT, self.account.delete(tunnel)).await;
        let deleted = deleted.unwrap_or_else(|_| Err(ApiError::SignIn("signing in takes too long".into())));
        if deleted.as_ref().is_err_and(|error| error.code() == Some(403))
            && let Some(username) = self.account.other_username(tunnel).await
        {
            let terms = self.session.tunnel.borrow().as_ref().and_then(|last_seen| last_seen.status_or_empty().lease);
            let left =
                terms.map(|terms| format!(", within {}", span(Duration::from_secs(terms.timeout_seconds.into()))));
            self.session.warn(format!(
                "You are now {username}, who may not delete {name}. It ends when its lease lapses{}",
                left.unwrap_or_default()
            ));
            return Ok(());
        }
        deleted.with_context(|| format!("cannot delete {name}, so it ends when its lease lapses"))?;
        if let Err(error) = until_gone(self.account, tunnel, CLEANUP_TIMEOUT).await {
            self.session.warn(error.to_string());
        }
        Ok(())
    }
}

/// With an older CRD, the API server prunes the fields that it does not know.
fn ensure_no_fields_dropped(wanted: &TunnelSpec, stored: &TunnelSpec) -> Result<()> {
    let newer_fields = |local: &LocalTarget| (local.scheme, local.more.len());
    let exempt = |spec: &TunnelSpec| spec.access.as_ref().map_or(0, |access| access.exempt.len());
    let is_kept = wanted.local.as_ref().map(newer_fields) == stored.local.as_ref().map(newer_fields);
    ensure!(
        is_kept && exempt(wanted) <= exempt(stored),
        "the operator is too old for tcp, exempt paths or several hostnames: ask the admin to upgrade it"
    );
    Ok(())
}
