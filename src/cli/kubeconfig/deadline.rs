//! A deadline that stops while a request waits for its credential, as it does during a login.

use std::time::Duration;

use tokio::{sync::watch, time::timeout};

tokio::task_local! {
    /// kube passes nothing from a caller to the HTTP service, but runs both in the same task.
    static IS_PAUSED: watch::Sender<bool>;
}

/// None if `work` takes longer than `limit`, counted from its start or from the end of its last pause.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let (is_paused, mut seen) = watch::channel(false);
    let overdue = async {
        while seen.wait_for(|is_paused| !is_paused).await.is_ok() && timeout(limit, seen.changed()).await.is_ok() {}
    };
    tokio::select! {
        biased;
        outcome = IS_PAUSED.scope(is_paused, work) => Some(outcome),
        () = overdue => None,
    }
}

/// Stops the deadline until `wait` ends, so `wait` must have a limit of its own.
pub(super) async fn paused_during<T>(wait: impl Future<Output = T>) -> T {
    let _ = IS_PAUSED.try_with(|is_paused| is_paused.send_replace(true));
    let outcome = wait.await;
    let _ = IS_PAUSED.try_with(|is_paused| is_paused.send_replace(false));
    outcome
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_login_does_not_count_but_the_wait_after_it_does() {
        let call = async |answer| {
            paused_during(sleep(Duration::from_secs(100))).await;
            sleep(Duration::from_secs(answer)).await;
        };
        assert_eq!(within(Duration::from_secs(10), call(9)).await, Some(()));
        assert_eq!(within(Duration::from_secs(10), call(11)).await, None);
    }
}
