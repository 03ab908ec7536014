//! The client-side rate limiter. All calls share one budget, because exceeding Cloudflare's rate limit blocks the
//! whole account.
//!
//! The budget is a token bucket. Half of the operator's share of the limit is the burst, and the other half refills
//! over the window. No window therefore holds more calls than the share, and calls continue when the burst is spent.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use tokio::{sync::oneshot, time::Instant};

use super::error::Cause;

/// A job's first call fails after waiting this long, so that the caller can report why the job is delayed.
const MAX_WAIT_FOR_FIRST_CALL: Duration = Duration::from_secs(5);
/// A job's later calls wait longer. A job that failed midway would start over, so under load none would finish.
const MAX_WAIT_MID_JOB: Duration = Duration::from_secs(300);
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// The fraction of the account's limit that is always left for the account's other API clients.
const ACCOUNT_RESERVE: f64 = 0.05;
/// The fraction of the burst that is reserved for foreground calls.
const FOREGROUND_RESERVE: f64 = 0.25;
/// After this many foreground calls a waiting background call goes next, despite the reserve. Otherwise one busy lane
/// could stop all drift checks.
const MAX_FOREGROUND_STREAK: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Creating, editing, repairing and cleaning up.
    Foreground,
    /// Checking for drift.
    Background,
}

/// On whose behalf a call is made, which decides the call's position in the queue.
#[derive(Clone, Debug)]
pub struct Caller {
    pub priority: Priority,
    /// The caller's fair-queuing key. Lanes are served round-robin, so a busy lane cannot starve the others.
    pub lane: Arc<str>,
    /// The lowest rank in a lane goes first, so that one job finishes before the next starts.
    pub rank: i64,
}

impl Caller {
    /// For calls that serve the whole install.
    pub fn install(priority: Priority) -> Self {
        Self { priority, lane: "".into(), rank: 0 }
    }
}

pub(super) struct Budget(Mutex<Bucket>);

struct Bucket {
    /// The fraction of `quota` that the operator may use.
    share: f64,
    /// How many calls Cloudflare allows the account in each `window`.
    quota: f64,
    window: Duration,
    tokens: f64,
    /// When `tokens` was last updated. While calls are paused, this is the end of the pause.
    refilled_at: Instant,
    foreground: WaitQueue,
    background: WaitQueue,
    /// Foreground calls granted since the last background call.
    foreground_streak: u32,
}

impl Budget {
    pub fn new(percent: u8) -> Self {
        let mut bucket = Bucket {
            share: f64::from(percent) / 100.0,
            quota: 1200.0,
            window: Duration::from_secs(300),
            tokens: 0.0,
            refilled_at: Instant::now(),
            foreground: WaitQueue::default(),
            background: WaitQueue::default(),
            foreground_streak: 0,
        };
        bucket.tokens = bucket.burst();
        Self(Mutex::new(bucket))
    }

    /// Waits for a token for one call. `is_mid_job` is whether the same job has already made a call.
    pub async fn acquire(&self, caller: &Caller, is_mid_job: bool) -> Result<(), Cause> {
        let deadline = Instant::now() + if is_mid_job { MAX_WAIT_MID_JOB } else { MAX_WAIT_FOR_FIRST_CALL };
        let mut granted = self.0.lock().enqueue(caller);
        loop {
            let next_token = {
                let mut bucket = self.0.lock();
                bucket.dispatch();
                if granted.try_recv().is_ok() {
                    return Ok(());
                }
                if let Some(pause) = bucket.pause_left().filter(|&pause| pause > MAX_WAIT_FOR_FIRST_CALL) {
                    return Err(Cause::RateLimited(pause));
                }
                if Instant::now() >= deadline {
                    return Err(Cause::OverBudget);
                }
                bucket.refilled_at + bucket.window.div_f64(bucket.burst()).max(Duration::from_millis(10))
            };
            if let Ok(Ok(())) = tokio::time::timeout_at(next_token.min(deadline), &mut granted).await {
                return Ok(());
            }
        }
    }

    /// Fails during a pause. A call may get its token before a pause starts, and be ready to send only afterwards.
    pub fn check_not_paused(&self) -> Result<(), Cause> {
        match self.0.lock().pause_left() {
            Some(pause) => Err(Cause::RateLimited(pause)),
            None => Ok(()),
        }
    }

    /// Updates the budget from a reply's headers. `RateLimit-Policy` gives the quota (`q`) and window (`w`).
    /// `RateLimit` gives the calls that the account has left (`r`) and the seconds until the reset (`t`).
    pub fn observe(&self, headers: &HeaderMap) {
        let mut bucket = self.0.lock();
        bucket.dispatch();
        let policy = |key| header_parameter(headers, "ratelimit-policy", key).filter(|&value| value > 0);
        if let (Some(quota), Some(window)) = (policy("q"), policy("w")) {
            let old_burst = bucket.burst();
            bucket.quota = quota.into();
            bucket.window = Duration::from_secs(window.into());
            bucket.tokens *= bucket.burst() / old_burst;
        }
        if let Some(remaining) = header_parameter(headers, "ratelimit", "r") {
            let spare = f64::from(remaining) - bucket.quota * ACCOUNT_RESERVE;
            bucket.tokens = bucket.tokens.min(spare.max(0.0));
            if spare < 1.0 {
                let reset = header_parameter(headers, "ratelimit", "t").unwrap_or(1).max(1);
                bucket.pause(Duration::from_secs(reset.into()));
            }
        }
    }

    /// Pauses every call after a 429, and says for how long.
    pub fn block(&self, headers: &HeaderMap) -> Duration {
        let mut bucket = self.0.lock();
        let pause = retry_after(headers, bucket.window);
        bucket.pause(pause);
        pause
    }

    /// How many calls could be made at once, now.
    pub fn remaining(&self) -> u32 {
        let mut bucket = self.0.lock();
        bucket.dispatch();
        if bucket.pause_left().is_some() { 0 } else { bucket.tokens as u32 }
    }
}

impl Bucket {
    fn burst(&self) -> f64 {
        (self.quota * self.share / 2.0).max(1.0)
    }

    fn pause(&mut self, length: Duration) {
        self.refilled_at = self.refilled_at.max(Instant::now() + length.min(MAX_PAUSE));
    }

    fn pause_left(&self) -> Option<Duration> {
        Some(self.refilled_at - Instant::now()).filter(|left| !left.is_zero())
    }

    fn enqueue(&mut self, caller: &Caller) -> oneshot::Receiver<()> {
        match caller.priority {
            Priority::Foreground => self.foreground.push(caller),
            Priority::Background => self.background.push(caller),
        }
    }

    /// Refills the bucket and grants its tokens to waiting callers.
    fn dispatch(&mut self) {
        let now = Instant::now();
        let Some(elapsed) = now.checked_duration_since(self.refilled_at) else { return };
        let burst = self.burst();
        self.tokens = (self.tokens + burst * elapsed.div_duration_f64(self.window)).min(burst);
        self.refilled_at = now;
        while self.tokens >= 1.0 {
            if self.foreground_streak >= MAX_FOREGROUND_STREAK && self.background.wake_one() {
                self.foreground_streak = 0;
            } else if self.foreground.wake_one() {
                self.foreground_streak = self.foreground_streak.saturating_add(1);
            } else if self.tokens >= burst * FOREGROUND_RESERVE && self.background.wake_one() {
                self.foreground_streak = 0;
            } else {
                break;
            }
            self.tokens -= 1.0;
        }
    }
}

/// Waiting callers. There are at most a few for each Tunnel.
#[derive(Default)]
struct WaitQueue {
    lanes: VecDeque<Lane>,
    arrivals: u64,
}

struct Lane {
    name: Arc<str>,
    /// Keyed by rank, then by order of arrival.
    waiters: BTreeMap<(i64, u64), oneshot::Sender<()>>,
}

impl WaitQueue {
    fn push(&mut self, caller: &Caller) -> oneshot::Receiver<()> {
        let (wake, granted) = oneshot::channel();
        self.arrivals += 1;
        let position = (caller.rank, self.arrivals);
        match self.lanes.iter_mut().find(|lane| lane.name == caller.lane) {
            Some(lane) => {
                lane.waiters.retain(|_, wake| !wake.is_closed());
                lane.waiters.insert(position, wake);
            }
            None => self.lanes.push_back(Lane { name: caller.lane.clone(), waiters: [(position, wake)].into() }),
        }
        granted
    }

    /// Wakes the first live waiter of the next lane, and moves that lane to the back. False if no caller is waiting.
    fn wake_one(&mut self) -> bool {
        while let Some(mut lane) = self.lanes.pop_front() {
            while let Some((_, wake)) = lane.waiters.pop_first() {
                if wake.send(()).is_ok() {
                    self.lanes.push_back(lane);
                    return true;
                }
            }
        }
        false
    }
}

/// How long a 429 asks its caller to wait.
pub(super) fn retry_after(headers: &HeaderMap, default: Duration) -> Duration {
    let asked = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.trim().parse().ok());
    asked.map_or(default, Duration::from_secs).clamp(Duration::from_secs(1), MAX_PAUSE)
}

/// Reads one parameter, such as `r`, from a header such as `"default";r=1199;t=1`.
fn header_parameter(headers: &HeaderMap, name: &str, key: &str) -> Option<u32> {
    let mut policies =
        headers.get_all(name).iter().filter_map(|value| value.to_str().ok()).flat_map(|value| value.split(','));
    // A policy of another name counts the calls to one endpoint alone.
    let mut parameters = policies.find_map(|policy| policy.trim().strip_prefix(r#""default";"#))?.split(';');
    parameters.find_map(|parameter| parameter.trim().strip_prefix(key)?.strip_prefix('=')?.parse().ok())
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    fn caller(priority: Priority, lane: &str) -> Caller {
        Caller { priority, lane: lane.into(), rank: 0 }
    }

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    async fn spent() -> Budget {
        let budget = Budget::new(100);
        while budget.remaining() > 0 {
            budget.acquire(&Caller::install(Priority::Foreground), false).await.unwrap();
        }
        budget
    }

    #[tokio::test(start_paused = true)]
    async fn no_window_holds_more_than_the_share() {
        let (budget, start, mut calls) = (Budget::new(80), Instant::now(), Vec::new());
        while start.elapsed() < Duration::from_secs(900) {
            budget.acquire(&caller(Priority::Foreground, "greedy"), false).await.unwrap();
            calls.push(Instant::now());
        }
        let in_window = |from: usize| calls[from..].partition_point(|&at| at - calls[from] < Duration::from_secs(300));
        let busiest = (0..calls.len()).map(in_window).max().unwrap();
        assert!((900..=960).contains(&busiest), "{busiest}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_lane_is_served_second_behind_a_busy_one() {
        let (budget, order) = (spent().await, Mutex::new(Vec::new()));
        join_all(["busy"; 50].into_iter().chain(["quiet"]).map(async |lane| {
            if budget.acquire(&caller(Priority::Foreground, lane), false).await.is_ok() {
                order.lock().push(lane);
            }
        }))
        .await;
        assert_eq!(order.lock()[..3], ["busy", "quiet", "busy"]);
    }

    #[tokio::test(start_paused = true)]
    async fn every_job_finishes_however_many_lanes_compete() {
        let (budget, start) = (spent().await, Instant::now());
        join_all((0..40).map(async |lane| {
            let caller = caller(Priority::Foreground, &lane.to_string());
            while budget.acquire(&caller, false).await.is_err() {}
            for _ in 0..3 {
                budget.acquire(&caller, true).await.unwrap();
            }
        }))
        .await;
        assert!(start.elapsed() <= Duration::from_secs(81), "calls were wasted");
    }

    #[tokio::test(start_paused = true)]
    async fn checks_leave_the_last_tokens_to_real_work() {
        let (budget, check) = (spent().await, caller(Priority::Background, "a"));
        budget.acquire(&check, false).await.unwrap();
        assert!(matches!(budget.acquire(&check, false).await, Err(Cause::OverBudget)));
        assert_eq!(budget.remaining(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn checks_go_on_however_much_real_work_there_is() {
        let budget = spent().await;
        let work = async {
            loop {
                budget.acquire(&caller(Priority::Foreground, "busy"), false).await.unwrap();
            }
        };
        let checks = async {
            for _ in 0..10 {
                budget.acquire(&caller(Priority::Background, ""), false).await.unwrap();
            }
        };
        tokio::select! {
            () = checks => {}
            _ = work => {}
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_429_pauses_every_caller_for_as_long_as_it_asks() {
        let (budget, start) = (Budget::new(80), Instant::now());
        budget.block(&headers(&[("retry-after", "42")]));
        let Err(Cause::RateLimited(pause)) = budget.acquire(&caller(Priority::Foreground, "a"), false).await else {
            panic!("the call was let through");
        };
        tokio::time::sleep(pause).await;
        budget.acquire(&caller(Priority::Foreground, "a"), false).await.unwrap();
        assert_eq!(start.elapsed(), Duration::from_secs(42));
    }

    #[tokio::test(start_paused = true)]
    async fn what_others_spent_is_not_spent_again() {
        let budget = Budget::new(80);
        budget.observe(&headers(&[("ratelimit", "\"default\";r=70;t=100")]));
        assert_eq!(budget.remaining(), 10);
        budget.observe(&headers(&[("ratelimit", "\"default\";r=60;t=100")]));
        assert!(matches!(budget.acquire(&caller(Priority::Foreground, "a"), false).await, Err(Cause::RateLimited(_))));
    }

    #[tokio::test(start_paused = true)]
    async fn the_limit_follows_the_policy_header() {
        let budget = Budget::new(50);
        budget.observe(&headers(&[("ratelimit-policy", "\"default\";q=4800;w=300")]));
        assert_eq!(budget.remaining(), 1200);
        budget.observe(&headers(&[("ratelimit-policy", "\"zones\";q=10;w=1"), ("ratelimit", "\"zones\";r=9;t=1")]));
        assert_eq!(budget.remaining(), 1200);
    }
}
