//! What happens outside a sandbox: building its programs and making its namespaces.

mod binaries;
mod cache;
mod image;
pub mod namespaces;
mod release;
mod tools;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub use self::binaries::Profile;
use crate::setup::{GatewayApi, Install, Setup};

/// Set by Cargo at run time. The value at compile time is wrong in a copy of the target folder.
pub const REPOSITORY_VARIABLE: &str = "CARGO_MANIFEST_DIR";
const TOOLS: &str = "sandbox/tools";

/// The programs that every sandbox needs from outside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kit {
    pub repository: PathBuf,
    pub edge: PathBuf,
    pub binaries: binaries::Binaries,
    /// An empty folder, on which each sandbox mounts its own files.
    pub mount_point: PathBuf,
}

/// All that one sandbox is told when it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blueprint {
    pub kit: Kit,
    pub setup: Setup,
    /// The folders with Kubernetes, helm and cloudflared.
    pub tools: Vec<PathBuf>,
    /// The folder of the release that the setup names.
    pub release: Option<PathBuf>,
    pub gateway_crds: Option<PathBuf>,
    /// The folder of the unpacked image, if the setup asks for it.
    pub image: Option<PathBuf>,
}

impl Kit {
    /// Builds whatever is missing or stale.
    pub fn build(profile: Profile) -> Result<Self> {
        namespaces::check()?;
        let repository = repository()?;
        let mount_point = cache::folder()?.join("run");
        fs::create_dir_all(&mount_point).with_context(|| format!("cannot create {}", mount_point.display()))?;
        Ok(Self {
            edge: tools::build_edge(&repository.join(TOOLS))?,
            binaries: binaries::build(&repository, profile)?,
            mount_point,
            repository,
        })
    }

    /// Builds what this setup needs besides, if it is the first to need it.
    pub fn blueprint(&self, setup: &Setup) -> Result<Blueprint> {
        let release = match &setup.install {
            Install::Release(commit) => Some(release::build(&self.repository, commit)?),
            Install::WorkingTree | Install::Nothing => None,
        };
        let sources = self.repository.join(TOOLS);
        let mut tools = tools::build_pinned(&sources, setup.versions()?)?;
        if setup.conformance {
            tools.extend(tools::build_conformance(&sources)?);
        }
        let gateway_crds = match setup.gateway_api {
            GatewayApi::Absent => None,
            GatewayApi::AtHand | GatewayApi::Installed => Some(tools::gateway_crds(&sources, "standard")?),
            GatewayApi::Experimental => Some(tools::gateway_crds(&sources, "experimental")?),
        };
        let in_target_folder = self.binaries.operator.with_file_name("image");
        let image = setup.image.then(|| image::build(&self.repository, &in_target_folder)).transpose()?;
        Ok(Blueprint { kit: self.clone(), setup: setup.clone(), tools, release, gateway_crds, image })
    }
}

/// The pinned helm or kubectl, for a command that needs no cluster.
pub fn tool(name: &str) -> Result<PathBuf> {
    let folders = tools::build_pinned(&repository()?.join(TOOLS), Setup::default().versions()?)?;
    folders.iter().rev().map(|folder| folder.join(name)).find(|path| path.exists()).context("no such tool")
}

pub fn repository() -> Result<PathBuf> {
    let start = env::var_os(REPOSITORY_VARIABLE).unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    let root = Path::new(&start).ancestors().find(|folder| folder.join(TOOLS).join("go.mod").exists());
    Ok(root.context("cannot find the repository; start this with `cargo sandbox`")?.into())
}

/// The user's `PATH`, and the folders with `ip` and `chroot`, which it often lacks.
pub fn system_path() -> String {
    format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into()))
}

pub fn require(program: &str, remedy: &str) -> Result<()> {
    let found = env::split_paths(&system_path()).any(|folder| folder.join(program).is_file());
    ensure!(found, "the sandbox needs `{program}`: {remedy}");
    Ok(())
}

/// Runs a short command, and turns its complaint into an error.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
