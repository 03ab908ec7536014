//! Steady visitors, who count what fails and never try again.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reqwest::RequestBuilder;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::Visit;

/// Between one visitor's requests.
const PAUSE: Duration = Duration::from_millis(50);
/// How many failures are described. All are counted.
const FAILURES_KEPT: usize = 20;

pub struct Traffic {
    began: Instant,
    tally: Arc<Mutex<Tally>>,
    stopping: CancellationToken,
    visitors: JoinSet<()>,
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub sent: usize,
    pub failed: usize,
    /// When each of the first failures came, and what it was.
    pub failures: Vec<String>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self { began: Instant::now(), tally: Arc::default(), stopping: Default::default(), visitors: JoinSet::new() }
    }
}

impl Traffic {
    /// Sends `request` again and again. Any reply without this status and this text has failed.
    pub fn expect(&mut self, request: RequestBuilder, status: u16, text: &str) {
        let text = text.to_owned();
        let name = describe(&request);
        self.repeat(name, move || {
            let (request, text) = (request.try_clone(), text.clone());
            async move {
                let request = request.ok_or("its body cannot be sent twice")?;
                match Visit::of(request).await {
                    Ok(visit) if visit.status == status && visit.body.contains(&text) => Ok(()),
                    Ok(visit) => Err(format!("{} {:.80}", visit.status, visit.body.trim())),
                    Err(error) => Err(format!("{error:#}")),
                }
            }
        });
    }

    /// Makes any kind of visit again and again, at least once.
    pub fn repeat<F>(&mut self, name: String, visit: impl Fn() -> F + Send + 'static)
    where
        F: Future<Output = Result<(), String>> + Send,
    {
        let (began, tally, stopping) = (self.began, self.tally.clone(), self.stopping.clone());
        self.visitors.spawn(async move {
            loop {
                let outcome = visit().await;
                tally.lock().count(outcome.map_err(|why| format!("after {:.1?}, {name}: {why}", began.elapsed())));
                if stopping.run_until_cancelled(sleep(PAUSE)).await.is_none() {
                    return;
                }
            }
        });
    }

    /// Lets the requests under way finish.
    pub async fn stop(self) -> Tally {
        self.stopping.cancel();
        self.visitors.join_all().await;
        self.tally.lock().clone()
    }
}

impl Tally {
    fn count(&mut self, outcome: Result<(), String>) {
        self.sent += 1;
        if let Err(failure) = outcome {
            self.failed += 1;
            self.failures.extend((self.failed <= FAILURES_KEPT).then_some(failure));
        }
    }

    #[track_caller]
    pub fn assert_none_failed(&self) {
        println!("{self}");
        assert!(self.sent > 0 && self.failed == 0, "{self}");
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} requests failed", self.failed, self.sent)?;
        self.failures.iter().try_for_each(|failure| write!(f, "\n  {failure}"))
    }
}

/// Its hostname and path.
fn describe(request: &RequestBuilder) -> String {
    let Some(Ok(request)) = request.try_clone().map(RequestBuilder::build) else { return "a request".into() };
    let hostname = request.headers().get("host").and_then(|host| host.to_str().ok());
    format!("{}{}", hostname.unwrap_or_default(), request.url().path())
}
