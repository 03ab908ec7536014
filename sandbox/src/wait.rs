//! Waiting for a condition, with a limit.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tokio::time::{sleep, timeout};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Polls `probe` until it gives a value.
pub async fn until<T>(deadline: Duration, what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    let poll = async {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(value) = probe().await {
                return value;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    };
    let start = Instant::now();
    let value = timeout(deadline, poll).await.map_err(|_| anyhow!("waited {deadline:?} in vain for: {what}"))?;
    report_if_close(start.elapsed(), deadline, what);
    Ok(value)
}

/// A wait that uses much of its limit here fails on a slower machine. `--show-output` lists such waits.
pub fn report_if_close(waited: Duration, limit: Duration, what: &str) {
    if waited > limit / 3 {
        println!("close to its limit: {waited:.0?} of {limit:?} for: {what}");
    }
}
