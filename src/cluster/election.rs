//! Leader election on a Lease.
//!
//! No wall clock is trusted: a Lease has expired when it has not changed for its whole duration on
//! the observer's monotonic clock. The leader gives up well before that.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long followers wait for a leader that has stopped renewing.
const LEASE_DURATION: Duration = Duration::from_secs(15);
/// How long a leader goes on without a renewal.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RENEW_INTERVAL: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(4);

/// Whether this replica may act. Leadership expires by itself, even while the process is frozen.
#[derive(Clone, Default)]
pub struct Leadership(Arc<Mutex<LeaderState>>);

#[derive(Default)]
enum LeaderState {
    #[default]
    None,
    Until(Instant),
    Unopposed,
}

impl Leadership {
    /// For an install that runs without an election.
    pub fn unopposed() -> Self {
        Self(Arc::new(Mutex::new(LeaderState::Unopposed)))
    }

    pub fn is_held(&self) -> bool {
        match *self.0.lock() {
            LeaderState::None => false,
            LeaderState::Until(end) => Instant::now() < end,
            LeaderState::Unopposed => true,
        }
    }
}

/// The result of one attempt to acquire or renew the Lease.
enum Attempt {
    Leading,
    Following,
    /// The call failed, or lost a race with another write.
    Inconclusive,
}

pub struct Election {
    leases: Api<Lease>,
    name: String,
    /// The pod's name. A restarted container takes its Lease back at once, since the previous process is dead.
    identity: String,
    leadership: Leadership,
    /// The Lease as last seen, and when this replica first saw it in that state.
    seen: Option<(Lease, Instant)>,
    renew_deadline: Instant,
}

impl Election {
    pub fn new(client: Client, namespace: &str, name: String, identity: String) -> Self {
        let leases = Api::namespaced(client, namespace);
        Self { leases, name, identity, leadership: Leadership::default(), seen: None, renew_deadline: Instant::now() }
    }

    pub fn leadership(&self) -> Leadership {
        self.leadership.clone()
    }

    /// Returns once this replica leads. Until then it calls `on_follow` each time that it finds
    /// another one leading.
    pub async fn win(&mut self, on_follow: impl Fn()) {
        loop {
            match self.try_to_lead().await {
                Attempt::Leading => return,
                Attempt::Following => on_follow(),
                Attempt::Inconclusive => {}
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Renews the Lease, and returns once this replica no longer leads.
    pub async fn hold(&mut self) {
        let mut delay = RENEW_INTERVAL;
        loop {
            let renew_deadline = self.renew_deadline;
            let renew = async {
                sleep(delay).await;
                // After a freeze, another replica may have led in between.
                if Instant::now() < renew_deadline { self.try_to_lead().await } else { Attempt::Following }
            };
            delay = match timeout_at(renew_deadline, renew).await {
                Ok(Attempt::Leading) => RENEW_INTERVAL,
                Ok(Attempt::Inconclusive) => RETRY_INTERVAL,
                Ok(Attempt::Following) | Err(_) => break,
            };
        }
        *self.leadership.0.lock() = LeaderState::None;
    }

    /// Frees the Lease, so that the next leader need not wait for it to expire.
    pub async fn resign(self) {
        *self.leadership.0.lock() = LeaderState::None;
        let release = async {
            let mut lease = self.leases.get(&self.name).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<(), kube::Error>(())
        };
        if !matches!(timeout(CALL_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot free the leader's Lease; it will run out instead");
        }
    }

    async fn try_to_lead(&mut self) -> Attempt {
        let started_at = Instant::now();
        let error = match timeout(CALL_TIMEOUT, self.acquire_or_renew()).await {
            Ok(Ok(true)) => {
                self.renew_deadline = started_at + RENEW_DEADLINE;
                *self.leadership.0.lock() = LeaderState::Until(self.renew_deadline);
                return Attempt::Leading;
            }
            Ok(Ok(false)) => return Attempt::Following,
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return Attempt::Inconclusive,
            Ok(Err(error)) => super::describe(&error),
            Err(_) => "timed out".into(),
        };
        tracing::warn!(error, "cannot reach the leader's Lease");
        Attempt::Inconclusive
    }

    /// Writes the Lease in this replica's name. Returns false, and writes nothing, while another replica holds it.
    async fn acquire_or_renew(&mut self) -> kube::Result<bool> {
        let current = self.leases.get_opt(&self.name).await?;
        if let Some(current) = &current
            && self.seen.as_ref().is_none_or(|(seen, _)| seen != current)
        {
            self.seen = Some((current.clone(), Instant::now()));
        }
        // A Lease that someone deleted still counts: its holder may not have noticed yet.
        if let Some((lease, since)) = &self.seen
            && holder(lease).is_some_and(|holder| *holder != self.identity)
            && since.elapsed() < LEASE_DURATION
        {
            return Ok(false);
        }

        let now = Some(MicroTime(Timestamp::now()));
        let own_lease = current.as_ref().filter(|lease| holder(lease) == Some(&self.identity));
        let spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            acquire_time: own_lease.and_then(|lease| lease.spec.as_ref()?.acquire_time.clone()).or(now.clone()),
            renew_time: now,
            ..LeaseSpec::default()
        });
        let params = PostParams::default();
        let written = match current {
            Some(Lease { metadata, .. }) => self.leases.replace(&self.name, &params, &Lease { metadata, spec }).await?,
            None => {
                let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
                self.leases.create(&params, &Lease { metadata, spec }).await?
            }
        };
        self.seen = Some((written, Instant::now()));
        Ok(true)
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}
