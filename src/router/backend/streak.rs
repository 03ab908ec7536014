//! The failures that a backend's visitors have had since its last success.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::endpoint::Reply;
use crate::{router::refusal::Refusal, table::Destination};

/// A backend keeps failing once it has failed this many requests, and has had this long to recover.
const LEAST_FAILURES: u32 = 3;
const LEAST_TIME: Duration = Duration::from_secs(15);
/// A backend that no one asks any more may well have been mended.
const MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Streak(Mutex<Option<Box<Failures>>>);

struct Failures {
    count: u32,
    first_at: Instant,
    last_at: Instant,
    /// The first cause stays, so that a status which repeats it is not written again and again.
    first_cause: String,
    last_cause: String,
}

impl Streak {
    pub fn note(&self, reply: &Reply, to: &Destination) {
        let cause = match reply {
            Ok(response) if matches!(response.status().as_u16(), 502..=504) => {
                format!("{}:{} answers {}", to.host, to.port, response.status())
            }
            Ok(_) => return self.forget(),
            Err(failure) => match (&failure.cause, failure.refusal) {
                (Some(cause), _) => cause.clone(),
                (None, Refusal::Timeout) => format!("{}:{} does not answer in time", to.host, to.port),
                // The visitor or a limit is at fault.
                (None, _) => return,
            },
        };
        let (now, mut streak) = (Instant::now(), self.0.lock());
        match streak.as_mut().filter(|failures| now - failures.last_at < MEMORY) {
            Some(failures) => {
                (failures.count, failures.last_at, failures.last_cause) = (failures.count.saturating_add(1), now, cause)
            }
            None => {
                let first_cause = cause.clone();
                *streak =
                    Some(Failures { count: 1, first_at: now, last_at: now, first_cause, last_cause: cause }.into());
            }
        }
    }

    pub fn forget(&self) {
        *self.0.lock() = None;
    }

    /// Why the backend keeps failing, if it does.
    pub fn lasting_cause(&self) -> Option<String> {
        let streak = self.0.lock();
        let failures = streak.as_ref().filter(|it| it.last_at.elapsed() < MEMORY)?;
        (failures.count >= LEAST_FAILURES && failures.first_at.elapsed() >= LEAST_TIME)
            .then(|| failures.first_cause.clone())
    }

    /// How many requests in a row have failed, and why the last did.
    pub fn last_failures(&self) -> Option<(u32, String)> {
        let streak = self.0.lock();
        streak.as_ref().filter(|it| it.last_at.elapsed() < MEMORY).map(|it| (it.count, it.last_cause.clone()))
    }
}

#[cfg(test)]
mod tests {
    use http::Response;
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_failures_that_last_are_reported_and_only_until_a_success_or_a_long_silence() {
        let (streak, to) = (Streak::default(), Destination::default());
        let fail = |times: u32| (0..times).for_each(|_| streak.note(&Err(Refusal::Timeout.into()), &to));
        fail(5);
        assert_eq!(streak.lasting_cause(), None);
        advance(LEAST_TIME).await;
        assert!(streak.lasting_cause().is_some());
        streak.note(&Ok(Response::default()), &to);
        fail(2);
        advance(LEAST_TIME).await;
        streak.note(&Err(Refusal::TooLarge.into()), &to);
        assert_eq!(streak.lasting_cause(), None);
        fail(1);
        assert!(streak.lasting_cause().is_some());
        advance(MEMORY).await;
        assert_eq!(streak.lasting_cause(), None);
    }
}
