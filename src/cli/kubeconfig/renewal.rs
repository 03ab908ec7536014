//! Keeps the credential of a helper or an OIDC provider, and decides when to fetch another.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use chrono::{TimeDelta, Utc};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{
    credential::{Credential, SignInError},
    deadline,
};
use crate::cli::terminal;

/// How long a request waits for a renewal before it tries the expired credential.
const RENEWAL_WAIT: Duration = Duration::from_millis(500);
/// How long to use a credential that has expired when it arrives, as when this machine's clock is ahead.
const SKEWED_LIFE: TimeDelta = TimeDelta::seconds(10);
/// The longest pause between fetches that fail, or whose credential is refused. Each fetch may open a browser.
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

type Fetched = Result<Arc<Credential>, SignInError>;
type Fetch = Box<dyn Fn() -> BoxFuture<'static, Result<Credential>> + Send + Sync>;

pub struct Renewal {
    fetch: Fetch,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    current: Option<Arc<Credential>>,
    /// The API server answered `current` with a 401.
    is_refused: bool,
    running: Option<Shared<BoxFuture<'static, Fetched>>>,
    /// The last fetch's outcome, and until when it stands in for another fetch.
    last: Option<(Fetched, Instant)>,
    /// How long the next fetch's outcome will stand. It grows until a credential is accepted.
    pause: Duration,
}

impl Renewal {
    pub fn new(fetch: impl Fn() -> BoxFuture<'static, Result<Credential>> + Send + Sync + 'static) -> Self {
        Self { fetch: Box::new(fetch), state: Arc::default() }
    }

    pub async fn credential(&self) -> Fetched {
        let (usable, running) = {
            let mut state = self.state.lock();
            let usable = state.current.clone().filter(|_| !state.is_refused);
            match (usable, &state.last) {
                (Some(good), _) if good.expires.is_none_or(|expiry| Utc::now() < expiry) => return Ok(good),
                (usable, Some((last, until))) if Instant::now() < *until => return usable.map_or(last.clone(), Ok),
                (usable, _) => (usable, state.running.get_or_insert_with(|| self.start()).clone()),
            }
        };
        // An expiry is often stated early, so heartbeats may get through all the while a login waits.
        match usable {
            Some(usable) => Ok(timeout(RENEWAL_WAIT, running).await.ok().and_then(Result::ok).unwrap_or(usable)),
            None => deadline::paused_during(running).await,
        }
    }

    /// Takes note of whether the API server accepted a credential.
    pub fn report(&self, used: &Arc<Credential>, is_accepted: bool) {
        let mut state = self.state.lock();
        if state.current.as_ref().is_some_and(|current| Arc::ptr_eq(current, used)) {
            state.is_refused = !is_accepted;
            if is_accepted && matches!(state.last, Some((Ok(_), _))) {
                (state.last, state.pause) = (None, Duration::ZERO);
            }
        }
    }

    /// Fetches in a task of its own, so that a login goes on when the request that began it is given up.
    fn start(&self) -> Shared<BoxFuture<'static, Fetched>> {
        let (fetch, state) = ((self.fetch)(), self.state.clone());
        let task = tokio::spawn(async move {
            let fetched = fetch.await;
            state.lock().settle(fetched)
        });
        task.map(|ended| ended.unwrap_or_else(|_| Err(anyhow!("signing in was cut short").into()))).boxed().shared()
    }
}

impl State {
    fn settle(&mut self, fetched: Result<Credential>) -> Fetched {
        let outcome = fetched.map_err(SignInError::from).map(|mut fresh| {
            let now = Utc::now();
            fresh.expires = fresh.expires.map(|expiry| if expiry <= now { now + SKEWED_LIFE } else { expiry });
            Arc::new(fresh)
        });
        match &outcome {
            Ok(fresh) => (self.current, self.is_refused) = (Some(fresh.clone()), false),
            // No request will report this, since they go on with the expired credential.
            Err(error) if self.current.is_some() && !self.is_refused => {
                terminal::notify(&format!("Cannot renew your credentials, retrying: {error}"));
            }
            Err(_) => {}
        }
        self.last = Some((outcome.clone(), Instant::now() + self.pause));
        self.pause = (self.pause * 2).clamp(Duration::from_secs(1), LONGEST_PAUSE);
        self.running = None;
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    /// A helper that takes this long, and the count of its runs.
    fn helper(seconds: u64) -> (Renewal, Arc<AtomicU32>) {
        let runs = Arc::new(AtomicU32::new(0));
        let counter = runs.clone();
        let fetch = move || {
            counter.fetch_add(1, Relaxed);
            sleep(Duration::from_secs(seconds)).map(|()| Ok(Credential::default())).boxed()
        };
        (Renewal::new(fetch), runs)
    }

    #[tokio::test(start_paused = true)]
    async fn requests_share_one_login_even_if_the_first_gives_up() {
        let (renewal, runs) = helper(60);
        assert!(timeout(Duration::from_secs(1), renewal.credential()).await.is_err());
        assert!(join_all([renewal.credential(), renewal.credential()]).await.iter().all(Result::is_ok));
        assert_eq!(runs.load(Relaxed), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_helper_whose_credentials_are_refused_is_run_less_and_less() {
        let (renewal, runs) = helper(0);
        for _ in 0..60 {
            renewal.report(&renewal.credential().await.unwrap(), false);
            sleep(Duration::from_secs(1)).await;
        }
        assert_eq!(runs.load(Relaxed), 8);
    }

    #[tokio::test(start_paused = true)]
    async fn an_expired_credential_is_used_during_a_login_until_it_is_refused() {
        let (renewal, _) = helper(60);
        let old = Arc::new(Credential { expires: Some(Utc::now()), ..Credential::default() });
        renewal.state.lock().current = Some(old.clone());
        assert!(Arc::ptr_eq(&renewal.credential().await.unwrap(), &old));
        renewal.report(&old, false);
        assert!(!Arc::ptr_eq(&renewal.credential().await.unwrap(), &old));
    }
}
