//! Runs the body of a plain `#[test]` inside a sandbox.
//!
//! ```no_run
//! sandbox::test::shared(async |world| {
//!     let page = sandbox::test::eventually("the page", async || world.page("app.example.com").await).await;
//!     assert!(page.starts_with("Hostname: "));
//! });
//! ```

mod bases;
mod fleet;
mod holder;
mod runner;
mod traffic;
mod world;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
pub use fleet::{Condition, Fleet};
use runner::Place;
pub use traffic::{Tally, Traffic};
pub use world::{Output, Visit, World};

use crate::Setup;

const TEST_LIMIT: Duration = Duration::from_secs(240);
const DEADLINE: Duration = Duration::from_secs(60);

/// Runs `body` in the sandbox that all such tests share, so it must leave the others' things alone.
/// Cloudflare's rate limit and record quota are raised there.
pub fn shared(body: impl AsyncFnOnce(World)) {
    conclude(runner::run(Place::Shared, TEST_LIMIT, body));
}

/// Runs `body` in a sandbox of its own, whose chart is installed with these `KEY=VALUE` settings.
pub fn isolated(values: &[&str], body: impl AsyncFnOnce(World)) {
    isolated_within(TEST_LIMIT, values, body);
}

/// Like [`isolated`], with a time limit of the test's own.
pub fn isolated_within(limit: Duration, values: &[&str], body: impl AsyncFnOnce(World)) {
    conclude(runner::run(Place::Isolated(Setup::with_values(values)), limit, body));
}

/// Like [`isolated`], with other versions of Kubernetes and Helm, an earlier release, or no operator.
pub fn isolated_with(setup: Setup, body: impl AsyncFnOnce(World)) {
    conclude(runner::run(Place::Isolated(setup), TEST_LIMIT, body));
}

/// Like [`isolated_with`], with a time limit of the test's own.
pub fn isolated_with_within(limit: Duration, setup: Setup, body: impl AsyncFnOnce(World)) {
    conclude(runner::run(Place::Isolated(setup), limit, body));
}

/// The path of the pinned `helm` or `kubectl`, for a test that needs no cluster.
pub fn tool(name: &str) -> PathBuf {
    conclude(crate::host::tool(name))
}

/// Polls `probe` until it gives a value, and fails the test after a minute.
pub async fn eventually<T>(what: &str, probe: impl AsyncFnMut() -> Option<T>) -> T {
    eventually_within(DEADLINE, what, probe).await
}

/// Like [`eventually`], with a deadline of the test's own.
pub async fn eventually_within<T>(deadline: Duration, what: &str, probe: impl AsyncFnMut() -> Option<T>) -> T {
    conclude(crate::wait::until(deadline, what, probe).await)
}

fn conclude<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| panic!("{error:#}"))
}
