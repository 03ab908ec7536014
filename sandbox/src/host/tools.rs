//! Builds the Go programs into the user's cache, once for each set of inputs.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use sha2::{Digest, Sha256};

use super::cache;
use crate::setup::Versions;

const TOOLCHAIN: &str = "go1.27.3";
/// No debug information and no inlining: the build is much shorter, and speed hardly matters.
const FLAGS: [&str; 3] = ["-trimpath", "-buildvcs=false", "-gcflags=all=-dwarf=false -l"];
/// How often progress is reported where there is no terminal to draw a bar on.
const REPORT_EVERY: Duration = Duration::from_secs(20);

struct Build<'a> {
    name: &'a str,
    description: &'a str,
    /// The folder of the Go module.
    module: PathBuf,
    /// What `go build` is given.
    pattern: &'a str,
    /// Linker flags that tell the programs their versions, without which helm and kubectl misjudge
    /// the server. Keep them in step with go.mod.
    stamps: String,
    /// The files that decide the result, besides go.mod and go.sum.
    inputs: Vec<PathBuf>,
}

/// Returns the folders with Kubernetes, etcd, helm and cloudflared. A later one's programs replace an earlier one's.
pub fn build_pinned(sources: &Path, versions: Versions) -> Result<Vec<PathBuf>> {
    let tools = |name, description, module: &str, stamps| {
        Build { name, description, module: sources.join(module), pattern: "tool", stamps, inputs: Vec::new() }.cached()
    };
    let mut folders = vec![tools(
        "tools",
        "Kubernetes, etcd, helm and cloudflared (once; about 8 minutes on 2 cores)",
        "",
        "-X helm.sh/helm/v4/internal/version.version=v4.3.2 -X main.Version=2026.10.2".to_owned()
            + &kubernetes_stamps(37, 2),
    )?];
    if versions == Versions::Oldest {
        let helm = "-X helm.sh/helm/v3/internal/version.version=v3.22.1 \
                    -X helm.sh/helm/v3/pkg/chartutil.k8sVersionMinor=37 \
                    -X helm.sh/helm/v3/pkg/lint/rules.k8sVersionMinor=37";
        folders.push(tools("oldest", "Kubernetes 1.30 (once; about 5 minutes)", "oldest", kubernetes_stamps(30, 14))?);
        folders.push(tools("helm3", "Helm 3 (once; about a minute)", "helm3", helm.into())?);
    }
    Ok(folders)
}

fn kubernetes_stamps(minor: u8, patch: u8) -> String {
    let stamps = |package| {
        format!(" -X {package}.gitVersion=v1.{minor}.{patch} -X {package}.gitMajor=1 -X {package}.gitMinor={minor}")
    };
    ["k8s.io/component-base/version", "k8s.io/client-go/pkg/version"].map(stamps).concat()
}

/// Returns the edge's executable.
pub fn build_edge(sources: &Path) -> Result<PathBuf> {
    let entries = fs::read_dir(sources.join("edge"))?;
    let mut inputs = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    inputs.sort();
    let (description, module) = ("the simulated edge (a few seconds)", sources.into());
    let build = Build { name: "edge", description, module, pattern: "./edge", stamps: String::new(), inputs };
    Ok(build.cached()?.join("edge"))
}

impl Build<'_> {
    fn cached(&self) -> Result<PathBuf> {
        cache::entry(&format!("{}-{}", self.name, self.hash()?), |output| self.compile(output))
    }

    fn hash(&self) -> Result<String> {
        let mut hash = Sha256::new();
        hash.update([TOOLCHAIN, &FLAGS.concat(), &self.stamps].concat());
        for path in [self.module.join("go.mod"), self.module.join("go.sum")].iter().chain(&self.inputs) {
            hash.update(fs::read(path).with_context(|| format!("cannot read {}", path.display()))?);
        }
        Ok(hash.finalize().iter().take(8).map(|byte| format!("{byte:02x}")).collect())
    }

    fn compile(&self, output: &Path) -> Result<()> {
        super::require("go", "install Go 1.21 or later from https://go.dev/dl")?;
        eprintln!("Building {}", self.description);
        // Listing also downloads the modules, and says so.
        let listing = go(&self.module).args(["list", "-deps", self.pattern]).stderr(Stdio::inherit()).output()?;
        ensure!(listing.status.success(), "go could not fetch the tools' modules");
        let listing = String::from_utf8_lossy(&listing.stdout);
        let packages: Vec<&str> = listing.lines().collect();

        let mut build = go(&self.module)
            .args(["build", "-v"])
            .args(FLAGS)
            .args(["-ldflags", &format!("-s -w {}", self.stamps), "-o"])
            .arg(output)
            .arg(self.pattern)
            .stderr(Stdio::piped())
            .spawn()?;
        let mut progress = Progress::new(packages.len())?;
        for line in BufReader::new(build.stderr.take().context("no standard error")?).lines() {
            let line = line?;
            if packages.contains(&line.as_str()) {
                progress.advance();
            } else {
                progress.bar.suspend(|| eprintln!("{line}"));
            }
        }
        progress.bar.finish_and_clear();
        ensure!(build.wait()?.success(), "go could not build the {}", self.name);

        // Go names a program after its package.
        let etcd = output.join("server");
        if etcd.exists() {
            fs::rename(etcd, output.join("etcd"))?;
        }
        Ok(())
    }
}

fn go(module: &Path) -> Command {
    let mut go = Command::new("go");
    go.current_dir(module).envs([("GOTOOLCHAIN", TOOLCHAIN), ("GOWORK", "off"), ("CGO_ENABLED", "0"), ("GOGC", "400")]);
    go
}

struct Progress {
    bar: ProgressBar,
    packages: usize,
    reported: Instant,
}

impl Progress {
    fn new(packages: usize) -> Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} packages, about {eta} left")?;
        Ok(Self { bar: ProgressBar::new(packages as u64).with_style(style), packages, reported: Instant::now() })
    }

    fn advance(&mut self) {
        self.bar.inc(1);
        if self.bar.is_hidden() && self.reported.elapsed() > REPORT_EVERY {
            self.reported = Instant::now();
            let (done, left) = (self.bar.position(), self.bar.eta().as_secs());
            eprintln!("  {done}/{} packages, about {left} s left", self.packages);
        }
    }
}
