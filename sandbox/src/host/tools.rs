//! Builds the Go programs into the user's cache, once for each set of inputs.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use sha2::{Digest, Sha256};

const TOOLCHAIN: &str = "go1.27.3";
/// No debug information and no inlining: the build is much shorter, and speed hardly matters.
const FLAGS: [&str; 3] = ["-trimpath", "-buildvcs=false", "-gcflags=all=-dwarf=false -l"];
/// Without their versions, helm and kubectl misjudge the server. Keep these in step with go.mod.
const LINKER_FLAGS: &str = "-s -w \
    -X helm.sh/helm/v4/internal/version.version=v4.3.2 \
    -X main.Version=2026.10.2 \
    -X k8s.io/component-base/version.gitVersion=v1.37.2 \
    -X k8s.io/component-base/version.gitMajor=1 \
    -X k8s.io/component-base/version.gitMinor=37 \
    -X k8s.io/client-go/pkg/version.gitVersion=v1.37.2 \
    -X k8s.io/client-go/pkg/version.gitMajor=1 \
    -X k8s.io/client-go/pkg/version.gitMinor=37";
/// How often progress is reported where there is no terminal to draw a bar on.
const REPORT_EVERY: Duration = Duration::from_secs(20);

struct Build<'a> {
    name: &'a str,
    description: &'a str,
    /// What `go build` is given.
    pattern: &'a str,
    /// The files that decide the result, besides go.mod and go.sum.
    inputs: Vec<PathBuf>,
}

/// Returns the folder with the tools that go.mod names.
pub fn build_pinned(sources: &Path, cache: &Path) -> Result<PathBuf> {
    let description = "Kubernetes, etcd, helm and cloudflared (once; about 8 minutes on 2 cores)";
    Build { name: "tools", description, pattern: "tool", inputs: Vec::new() }.cached(sources, cache)
}

/// Returns the edge's executable.
pub fn build_edge(sources: &Path, cache: &Path) -> Result<PathBuf> {
    let entries = fs::read_dir(sources.join("edge"))?;
    let mut inputs = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    inputs.sort();
    let build = Build { name: "edge", description: "the simulated edge (a few seconds)", pattern: "./edge", inputs };
    Ok(build.cached(sources, cache)?.join("edge"))
}

impl Build<'_> {
    fn cached(&self, sources: &Path, cache: &Path) -> Result<PathBuf> {
        let folder = cache.join(format!("{}-{}", self.name, self.hash(sources)?));
        if folder.exists() {
            return Ok(folder);
        }
        super::require("go", "install Go 1.21 or later from https://go.dev/dl")?;
        let lock = File::create(cache.join("lock"))?;
        if lock.try_lock().is_err() {
            eprintln!("Waiting for another build of the sandbox's tools");
            lock.lock()?;
        }
        if !folder.exists() {
            // Renamed when whole, so that an interrupted build is never taken for a finished one.
            let partial = folder.with_extension("partial");
            fs::create_dir_all(&partial)?;
            self.compile(sources, &partial)?;
            fs::rename(partial, &folder)?;
        }
        Ok(folder)
    }

    fn hash(&self, sources: &Path) -> Result<String> {
        let mut hash = Sha256::new();
        hash.update([TOOLCHAIN, &FLAGS.concat(), LINKER_FLAGS].concat());
        for path in [sources.join("go.mod"), sources.join("go.sum")].iter().chain(&self.inputs) {
            hash.update(fs::read(path).with_context(|| format!("cannot read {}", path.display()))?);
        }
        Ok(hash.finalize().iter().take(8).map(|byte| format!("{byte:02x}")).collect())
    }

    fn compile(&self, sources: &Path, output: &Path) -> Result<()> {
        eprintln!("Building {}", self.description);
        // Listing also downloads the modules, and says so.
        let listing = go(sources).args(["list", "-deps", self.pattern]).stderr(Stdio::inherit()).output()?;
        ensure!(listing.status.success(), "go could not fetch the tools' modules");
        let listing = String::from_utf8_lossy(&listing.stdout);
        let packages: Vec<&str> = listing.lines().collect();

        let mut build = go(sources)
            .args(["build", "-v"])
            .args(FLAGS)
            .args(["-ldflags", LINKER_FLAGS, "-o"])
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

fn go(sources: &Path) -> Command {
    let mut go = Command::new("go");
    go.current_dir(sources).envs([
        ("GOTOOLCHAIN", TOOLCHAIN),
        ("GOWORK", "off"),
        ("CGO_ENABLED", "0"),
        ("GOGC", "400"),
    ]);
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
