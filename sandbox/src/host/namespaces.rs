//! The Linux namespaces that keep a sandbox in: nothing gets out, and all ends with the first process.

use std::{env, ffi::OsString, process::Command};

use anyhow::{Context, Result, ensure};

use super::{Blueprint, require};

const OWN_USER_AND_NETWORK: [&str; 2] = ["--map-root-user", "--net"];
const OWN_PROCESSES_AND_MOUNTS: [&str; 4] = ["--pid", "--fork", "--kill-child", "--mount-proc"];

const REMEDY: &str = "the sandbox needs user namespaces, and this system forbids them.
  On Ubuntu 24.04: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
  In a container: start it with --privileged
The attempt";

/// Fails, with the remedy, where a sandbox cannot run.
pub fn check() -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "the sandbox needs Linux: use a Linux virtual machine");
    for program in ["unshare", "nsenter", "setpriv", "mount"] {
        require(program, "install util-linux")?;
    }
    require("ip", "install iproute2")?;
    super::run(Command::new("unshare").args(OWN_USER_AND_NETWORK).args(OWN_PROCESSES_AND_MOUNTS).arg("true"))
        .context(REMEDY)
}

/// Starts the first process of a new sandbox. Add the name of its task.
pub fn create(blueprint: &Blueprint) -> Result<Command> {
    let mut command = Command::new("unshare");
    command.args(OWN_USER_AND_NETWORK);
    run_inside(command, blueprint)
}

/// The same on the network and the files of a process from [`create`]. Its processes and mounts are its own.
pub fn create_within(creator: u32, blueprint: &Blueprint) -> Result<Command> {
    let mut command = join(creator);
    command.arg("unshare");
    run_inside(command, blueprint)
}

fn run_inside(mut unshare: Command, blueprint: &Blueprint) -> Result<Command> {
    unshare.args(OWN_PROCESSES_AND_MOUNTS).arg(&blueprint.kit.binaries.sandbox);
    unshare.args(["inside", "--blueprint", &serde_json::to_string(blueprint)?]).env("PATH", super::system_path());
    forget_proxies(&mut unshare);
    Ok(unshare)
}

fn join(creator: u32) -> Command {
    let mut command = Command::new("nsenter");
    command.args(["--target", &creator.to_string(), "--user", "--preserve-credentials", "--net", "--mount"]);
    command
}

/// Has the kernel kill `command` when the thread that starts it ends, even by SIGKILL.
pub fn tied_to_this_thread(command: &Command) -> Command {
    let mut tied = Command::new("setpriv");
    tied.args(["--pdeathsig", "KILL"]).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => tied.env(name, value),
            None => tied.env_remove(name),
        };
    }
    tied
}

/// Joins the sandbox of a process from [`create_within`], in the current directory. Add a command.
pub fn enter(creator: u32) -> Result<Command> {
    let mut chdir = OsString::from("--chdir=");
    chdir.push(env::current_dir()?);
    let mut command = join(creator);
    command.arg(format!("--pid=/proc/{creator}/ns/pid_for_children")).arg("env").arg(chdir);
    forget_proxies(&mut command);
    Ok(command)
}

/// No proxy can be reached from inside.
fn forget_proxies(command: &mut Command) {
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
}
