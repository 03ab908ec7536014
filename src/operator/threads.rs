//! The operator's two threads: the controller's and the HTTP API's.
//!
//! Each has a runtime to itself. The work is nearly all waiting, so handing a task to another thread
//! would cost more than most steps do; and no flood of requests can hold up the election or a lease.

use std::{future::pending, io, thread};

use tokio::runtime::{Builder, Handle, Runtime};

/// Runs `work` on the current thread, and does not wait for the tasks that it leaves behind.
pub fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = runtime()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// Starts a thread with its own runtime. The thread never ends, since the database's pool may hold connections that
/// belong to that runtime.
pub fn start(name: &str) -> io::Result<Handle> {
    let runtime = runtime()?;
    let handle = runtime.handle().clone();
    thread::Builder::new().name(name.into()).spawn(move || runtime.block_on(pending::<()>()))?;
    Ok(handle)
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_busy_thread_does_not_hold_up_the_other() {
        let (release, busy) = mpsc::channel();
        let work = async {
            let stuck = start("test")?.spawn(async move { busy.recv() });
            tokio::spawn(async move { release.send(()) }).await??;
            Ok(stuck.await??)
        };
        block_on(work).unwrap();
    }
}
