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
    /// What `go build` is given. `.` stands for the module's tests.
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

/// Returns the folders with the conformance suite and with its echo server.
pub fn build_conformance(sources: &Path) -> Result<[PathBuf; 2]> {
    let module = sources.join("conformance");
    let build = |name, description, pattern, inputs| {
        Build { name, description, module: module.clone(), pattern, stamps: String::new(), inputs }.cached()
    };
    Ok([
        build("conformance", "the conformance suite (once; about 2 minutes)", ".", vec![module.join("suite_test.go")])?,
        build("echo", "its echo server (once)", "tool", Vec::new())?,
    ])
}

/// Returns a folder with the CRDs that the operator serves and one that it does not, in the suite's version. Kubernetes 1.30
/// refuses some of the others.
pub fn gateway_crds(sources: &Path, channel: &str) -> Result<PathBuf> {
    let module = sources.join("conformance");
    let plurals = [
        "gatewayclasses",
        "gateways",
        "listenersets",
        "httproutes",
        "grpcroutes",
        "tcproutes",
        "referencegrants",
        "backendtlspolicies",
    ];
    let version = hex(&Sha256::digest(fs::read_to_string(module.join("go.mod"))? + &plurals.concat()));
    cache::entry(&format!("gateway-crds-{channel}-{version}"), |output| {
        let download = go(&module).args(["mod", "download", "-json", "sigs.k8s.io/gateway-api"]).output()?;
        let download: serde_json::Value = serde_json::from_slice(&download.stdout).unwrap_or_default();
        let folder = download["Dir"].as_str().context("go could not fetch the Gateway API")?;
        for plural in plurals {
            let name = format!("gateway.networking.k8s.io_{plural}.yaml");
            fs::write(output.join(&name), fs::read(Path::new(folder).join("config/crd").join(channel).join(name))?)?;
        }
        Ok(())
    })
}

fn hex(hash: &[u8]) -> String {
    hash.iter().take(8).map(|byte| format!("{byte:02x}")).collect()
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
        Ok(hex(&hash.finalize()))
    }

    fn compile(&self, output: &Path) -> Result<()> {
        super::require("go", "install Go 1.21 or later from https://go.dev/dl")?;
        eprintln!("Building {}", self.description);
        // Listing also downloads the modules, and says so.
        let is_test = self.pattern == ".";
        let mut list = go(&self.module);
        list.args(["list", "-deps"]).args(is_test.then_some("-test")).arg(self.pattern);
        let listing = list.stderr(Stdio::inherit()).output()?;
        ensure!(listing.status.success(), "go could not fetch the tools' modules");
        let listing = String::from_utf8_lossy(&listing.stdout);
        let packages: Vec<&str> = listing.lines().collect();

        let mut build = go(&self.module)
            .args(if is_test { ["test", "-c"] } else { ["build", "-v"] })
            .args(FLAGS)
            .args(["-ldflags", &format!("-s -w {}", self.stamps), "-o"])
            .arg(output.join(""))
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
