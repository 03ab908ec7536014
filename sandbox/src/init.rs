//! Process 1 of a sandbox. When it exits, the kernel ends all the others.

use std::{
    env,
    os::unix::process::ExitStatusExt,
    process::{Command, ExitStatus},
};

use anyhow::Result;
use rustix::process::{Pid, WaitOptions, wait};

/// Runs this program again as a child, and reaps orphans until that ends. Otherwise they would
/// stay as zombies, and a test could not tell that they had exited.
pub fn run() -> Result<ExitStatus> {
    let main = Pid::from_child(&Command::new("/proc/self/exe").args(env::args_os().skip(1)).spawn()?);
    loop {
        if let Some((pid, status)) = wait(WaitOptions::empty())?
            && pid == main
        {
            return Ok(ExitStatus::from_raw(status.as_raw()));
        }
    }
}
