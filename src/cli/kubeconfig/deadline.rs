//! A deadline that stops while a request waits for its credential, as it does during a login.

use std::time::Duration;

use tokio::{sync::watch, time::timeout};

tokio::task_local! {
    /// kube passes nothing from a caller to the HTTP service, but runs both in the same task.
    static EXCUSED: watch::Sender<bool>;
}

/// None if `work` takes longer than `limit`, counted from its start or from its last excused wait.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let (excused, mut seen) = watch::channel(false);
    let overdue = async {
        while seen.wait_for(|excused| !excused).await.is_ok() && timeout(limit, seen.changed()).await.is_ok() {}
    };
    tokio::select! {
        biased;
        outcome = EXCUSED.scope(excused, work) => Some(outcome),
        () = overdue => None,
    }
}

/// `wait` must have a limit of its own.
pub(super) async fn excuse<T>(wait: impl Future<Output = T>) -> T {
    let _ = EXCUSED.try_with(|excused| excused.send_replace(true));
    let outcome = wait.await;
    let _ = EXCUSED.try_with(|excused| excused.send_replace(false));
    outcome
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_login_does_not_count_but_the_wait_after_it_does() {
        let call = async |answer| {
            excuse(sleep(Duration::from_secs(100))).await;
            sleep(Duration::from_secs(answer)).await;
        };
        assert_eq!(within(Duration::from_secs(10), call(9)).await, Some(()));
        assert_eq!(within(Duration::from_secs(10), call(11)).await, None);
    }
}
