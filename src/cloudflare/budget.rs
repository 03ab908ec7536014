//! One budget for every call, because passing Cloudflare's rate limit blocks the whole account.
//!
//! It is a token bucket. Half of the operator's share is the burst and the other half refills over
//! the window, so no window holds more than the share, and a spent burst never means a full stop.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use tokio::{sync::oneshot, time::Instant};

use super::error::Cause;

/// A caller that has waited this long to begin is sent back, so that it can say why it is late.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// One that has begun would have to begin again, and with enough rivals none would ever finish.
const MAX_WAIT_MIDWAY: Duration = Duration::from_secs(300);
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// The part of the account's limit that is left to its other users, whoever spent the rest.
const ACCOUNT_RESERVE: f64 = 0.05;
/// The part of the burst that background checks leave alone.
const FOREGROUND_RESERVE: f64 = 0.25;
/// Even so, a waiting check gets a turn after this many others, or a busy tenant could stop all checks.
const TURNS_PER_CHECK: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Creating, editing, repairing and cleaning up.
    Foreground,
    /// Checking.
    Background,
}

/// Whose turn a call takes.
#[derive(Clone, Debug)]
pub struct Caller {
    pub priority: Priority,
    /// Lanes are served in rotation, so a busy one cannot starve the others.
    pub lane: Arc<str>,
    /// The lowest in a lane goes first, so that one job is finished before the next is begun.
    pub rank: i64,
}

impl Caller {
    /// For calls that serve the whole install.
    pub fn install(priority: Priority) -> Self {
        Self { priority, lane: "".into(), rank: 0 }
    }
}

pub(super) struct Budget(Mutex<State>);

struct State {
    share: f64,
    quota: f64,
    window: Duration,
    tokens: f64,
    /// In the future while calls are paused.
    refilled_at: Instant,
    foreground: Queue,
    background: Queue,
    /// Foreground turns since the last background one.
    streak: u32,
}

impl Budget {
    pub fn new(percent: u8) -> Self {
        let mut state = State {
            share: f64::from(percent) / 100.0,
            quota: 1200.0,
            window: Duration::from_secs(300),
            tokens: 0.0,
            refilled_at: Instant::now(),
            foreground: Queue::default(),
            background: Queue::default(),
            streak: 0,
        };
        state.tokens = state.burst();
        Self(Mutex::new(state))
    }

    /// Waits for leave to make one call, which is `midway` if its job has made others.
    pub async fn acquire(&self, caller: &Caller, midway: bool) -> Result<(), Cause> {
        let deadline = Instant::now() + if midway { MAX_WAIT_MIDWAY } else { MAX_WAIT };
        let mut turn = self.0.lock().enqueue(caller);
        loop {
            let next_token = {
                let mut state = self.0.lock();
                state.dispatch();
                if turn.try_recv().is_ok() {
                    return Ok(());
                }
                if let Some(pause) = state.pause_left().filter(|&pause| pause > MAX_WAIT) {
                    return Err(Cause::RateLimited(pause));
                }
                if Instant::now() >= deadline {
                    return Err(Cause::OverBudget);
                }
                state.refilled_at + state.window.div_f64(state.burst()).max(Duration::from_millis(10))
            };
            if let Ok(Ok(())) = tokio::time::timeout_at(next_token.min(deadline), &mut turn).await {
                return Ok(());
            }
        }
    }

    /// For a call that had its turn before a pause began, and is only now being sent.
    pub fn check_not_paused(&self) -> Result<(), Cause> {
        self.0.lock().pause_left().map_or(Ok(()), |pause| Err(Cause::RateLimited(pause)))
    }

    /// Learns the limit, and what the account's other users have left of it, from a reply.
    pub fn observe(&self, headers: &HeaderMap) {
        let mut state = self.0.lock();
        state.dispatch();
        let policy = |key| parameter(headers, "ratelimit-policy", key).filter(|&value| value > 0);
        if let (Some(quota), Some(window)) = (policy("q"), policy("w")) {
            let old_burst = state.burst();
            (state.quota, state.window) = (quota.into(), Duration::from_secs(window.into()));
            state.tokens *= state.burst() / old_burst;
        }
        if let Some(remaining) = parameter(headers, "ratelimit", "r") {
            let spare = f64::from(remaining) - state.quota * ACCOUNT_RESERVE;
            state.tokens = state.tokens.min(spare.max(0.0));
            if spare < 1.0 {
                let reset = parameter(headers, "ratelimit", "t").unwrap_or(1).max(1);
                state.pause(Duration::from_secs(reset.into()));
            }
        }
    }

    /// Pauses every call after a 429, and says for how long.
    pub fn block(&self, headers: &HeaderMap) -> Duration {
        let mut state = self.0.lock();
        let pause = retry_after(headers, state.window);
        state.pause(pause);
        pause
    }

    /// How many calls could be made at once, now.
    pub fn remaining(&self) -> u32 {
        let mut state = self.0.lock();
        state.dispatch();
        if state.pause_left().is_some() { 0 } else { state.tokens as u32 }
    }
}

impl State {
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

    /// Refills the bucket and hands its tokens to those who wait.
    fn dispatch(&mut self) {
        let now = Instant::now();
        let Some(elapsed) = now.checked_duration_since(self.refilled_at) else { return };
        let burst = self.burst();
        self.tokens = (self.tokens + burst * elapsed.div_duration_f64(self.window)).min(burst);
        self.refilled_at = now;
        while self.tokens >= 1.0 {
            if self.streak >= TURNS_PER_CHECK && self.background.wake_one() {
                self.streak = 0;
            } else if self.foreground.wake_one() {
                self.streak = self.streak.saturating_add(1);
            } else if self.tokens >= burst * FOREGROUND_RESERVE && self.background.wake_one() {
                self.streak = 0;
            } else {
                break;
            }
            self.tokens -= 1.0;
        }
    }
}

/// Waiting callers. There are at most a few for each Tunnel.
#[derive(Default)]
struct Queue {
    lanes: VecDeque<Lane>,
    arrivals: u64,
}

struct Lane {
    name: Arc<str>,
    waiters: BTreeMap<(i64, u64), oneshot::Sender<()>>,
}

impl Queue {
    fn push(&mut self, caller: &Caller) -> oneshot::Receiver<()> {
        let (wake, turn) = oneshot::channel();
        self.arrivals += 1;
        let place = (caller.rank, self.arrivals);
        match self.lanes.iter_mut().find(|lane| lane.name == caller.lane) {
            Some(lane) => {
                lane.waiters.retain(|_, wake| !wake.is_closed());
                lane.waiters.insert(place, wake);
            }
            None => self.lanes.push_back(Lane { name: caller.lane.clone(), waiters: [(place, wake)].into() }),
        }
        turn
    }

    fn wake_one(&mut self) -> bool {
        while let Some(mut lane) = self.lanes.pop_front() {
            if std::iter::from_fn(|| lane.waiters.pop_first()).any(|(_, wake)| wake.send(()).is_ok()) {
                self.lanes.push_back(lane);
                return true;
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

/// Reads `r` from a header such as `"default";r=1199;t=1`.
fn parameter(headers: &HeaderMap, name: &str, key: &str) -> Option<u32> {
    let mut policies =
        headers.get_all(name).iter().filter_map(|value| value.to_str().ok()).flat_map(|it| it.split(','));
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
