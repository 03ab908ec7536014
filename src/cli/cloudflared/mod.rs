//! Finds the cloudflared program on this machine, or says how to install it.

mod log;
mod process;

use std::{
    env,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tokio::{process::Command, time::timeout};

pub use self::{log::Log, process::Process};

/// The environment variable with the password for `--basic-auth`. cloudflared must never see it.
pub const PASSWORD_VARIABLE: &str = "KUBECTL_TUNNEL_PASSWORD";

#[derive(clap::Args)]
#[group(skip)]
pub struct Location {
    /// The cloudflared program [default: the one on PATH]
    #[arg(long = "cloudflared", value_name = "FILE", env = "KUBECTL_TUNNEL_CLOUDFLARED")]
    path: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum NotFound {
    #[error("cloudflared is not on PATH")]
    OnPath,
    #[error("{} is not a program", .0.display())]
    At(PathBuf),
}

impl NotFound {
    pub fn remedy(&self) -> String {
        match self {
            Self::At(_) => "Correct --cloudflared or KUBECTL_TUNNEL_CLOUDFLARED.".into(),
            Self::OnPath => {
                let command = install_command(env::consts::OS, env::consts::ARCH, |tool| on_path(tool).is_some());
                format!("Install it with: {command}")
            }
        }
    }
}

impl Location {
    pub fn find(&self) -> Result<Cloudflared, NotFound> {
        match &self.path {
            // Joined to ".", a bare file name is not looked up on PATH when it is run.
            Some(path) if is_program(path) => Ok(Cloudflared(Path::new(".").join(path))),
            Some(path) => Err(NotFound::At(path.clone())),
            None => on_path("cloudflared").map(Cloudflared).ok_or(NotFound::OnPath),
        }
    }
}

pub struct Cloudflared(PathBuf);

impl Cloudflared {
    pub fn path(&self) -> &Path {
        &self.0
    }

    pub async fn version(&self) -> Result<String> {
        let output = Command::new(&self.0).arg("--version").stdin(Stdio::null()).kill_on_drop(true).output();
        let output = timeout(Duration::from_secs(10), output).await.context("no answer in 10s")??;
        ensure!(output.status.success(), "it ended with {}", output.status);
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.strip_prefix("cloudflared version ").and_then(|rest| rest.split_whitespace().next());
        version.map(String::from).context("it is some other program")
    }
}

fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| is_program(path))
}

fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

fn install_command(os: &str, arch: &str, has_tool: impl Fn(&str) -> bool) -> String {
    const RELEASE: &str = "https://github.com/cloudflare/cloudflared/releases/latest/download";
    let go_arch = match arch {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "x86" => "386",
        other => other,
    };
    if os == "macos" || has_tool("brew") {
        "brew install cloudflared".into()
    } else if has_tool("pacman") {
        "sudo pacman -S cloudflared".into()
    } else if has_tool("apt-get") {
        let package = format!("cloudflared-linux-{go_arch}.deb");
        format!("curl -fLO {RELEASE}/{package} && sudo dpkg -i {package}")
    } else if has_tool("dnf") {
        format!("sudo dnf install {RELEASE}/cloudflared-linux-{arch}.rpm")
    } else {
        format!(
            "curl -fLo cloudflared {RELEASE}/cloudflared-linux-{go_arch} && sudo install cloudflared /usr/local/bin"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_install_command_suits_the_system() {
        let with = |os, arch, tool| install_command(os, arch, |wanted| wanted == tool);
        assert_eq!(with("macos", "aarch64", ""), "brew install cloudflared");
        assert!(with("linux", "aarch64", "apt-get").ends_with("sudo dpkg -i cloudflared-linux-arm64.deb"));
        assert!(with("linux", "x86_64", "dnf").ends_with("/cloudflared-linux-x86_64.rpm"));
        assert!(with("linux", "x86_64", "").contains("/cloudflared-linux-amd64 && sudo install"));
    }
}
