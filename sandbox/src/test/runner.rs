//! Starts the test binary again inside a sandbox, for one test.

use std::{
    env, fs,
    path::PathBuf,
    process::Stdio,
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use tempfile::tempfile;
use tokio::{runtime, sync::Semaphore};

use super::{World, bases::Base, holder::Holder};
use crate::{
    Control,
    environment::Environment,
    fixed,
    host::{self, Kit, Profile, namespaces},
    layout::{self, Layout},
    setup::{GatewayApi, Setup},
};

/// Holds the test's namespace, and tells the second run that it is inside.
const NAMESPACE_VARIABLE: &str = "SANDBOX_TEST_NAMESPACE";
/// The second run's proof that the body ran: a filter that matches no test succeeds too.
const FINISHED: &str = "sandbox: the test's body ran to its end";

static KIT: LazyLock<Result<Kit>> = LazyLock::new(|| Kit::build(Profile::Debug));
static SHARED: LazyLock<Result<Sandbox>> =
    LazyLock::new(|| Sandbox::start(&Setup { gateway_api: GatewayApi::Installed, ..Setup::default() }));
static ISOLATED_SLOTS: Semaphore = Semaphore::const_new(5);

pub enum Place {
    Shared,
    Isolated(Setup),
}

pub fn run(place: Place, limit: Duration, body: impl AsyncFnOnce(World)) -> Result<()> {
    if let Ok(namespace) = env::var(NAMESPACE_VARIABLE) {
        let runtime = runtime::Builder::new_multi_thread().enable_all().build()?;
        let result = runtime.block_on(run_body(place, namespace, body));
        runtime.shutdown_background();
        return result;
    }
    let test = thread::current().name().context("call this on the test's own thread")?.to_owned();
    match place {
        Place::Shared => borrow(&SHARED)?.run_test(&test, limit),
        Place::Isolated(setup) => {
            let _slot = futures::executor::block_on(ISOLATED_SLOTS.acquire())?;
            let sandbox = Sandbox::start(&setup)?;
            // After a failure its base is dropped, since that may be what went wrong.
            sandbox.run_test(&test, limit)?;
            sandbox.stop().give_back()
        }
    }
}

async fn run_body(place: Place, namespace: String, body: impl AsyncFnOnce(World)) -> Result<()> {
    let world = World::new(namespace).await?;
    if let Place::Shared = place {
        lift_limits(&world.control).await?;
    }
    body(world).await;
    println!("{FINISHED}");
    Ok(())
}

async fn lift_limits(control: &Control) -> Result<()> {
    control
        .configure(|settings| {
            settings.rate_limit = Some(crate::RateLimit::RAISED);
            settings.record_quota = 3500;
        })
        .await
}

fn borrow<T>(shared: &Result<T>) -> Result<&T> {
    shared.as_ref().map_err(|error| anyhow!("{error:#}"))
}

/// A running sandbox.
struct Sandbox {
    /// Of all that runs on the base. It comes first, so that it is dropped first.
    holder: Holder,
    base: Base,
    environment: Environment,
    layout: Layout,
}

impl Sandbox {
    fn start(setup: &Setup) -> Result<Self> {
        let kit = borrow(&KIT)?;
        let blueprint = kit.blueprint(setup)?;
        let base = Base::take(&blueprint)?;
        let mut holder = Holder::start(namespaces::create_within(base.id(), &blueprint)?.arg("hold"))?;
        let environment = serde_json::from_str(&holder.read_line()?)?;
        // The sandbox's folder is mounted only in there.
        let mut seen_from_here = PathBuf::from(format!("/proc/{}/root", holder.id()));
        seen_from_here.extend(kit.mount_point.components().skip(1));
        Ok(Self { holder, base, environment, layout: Layout::new(seen_from_here) })
    }

    /// Ends every process but those of the base, the test's own included.
    fn stop(self) -> Base {
        drop(self.holder);
        self.base
    }

    fn run_test(&self, test: &str, limit: Duration) -> Result<()> {
        let namespace = format!("test-{:06x}", rand::random_range(0..1 << 24));
        let output = tempfile()?;
        let start = Instant::now();
        let status = namespaces::enter(self.holder.id())?
            .args(["timeout", "--verbose", "--signal=KILL", &limit.as_secs().to_string()])
            .arg(test_binary()?)
            .args(["--exact", test, "--include-ignored", "--nocapture"])
            .envs(&self.environment)
            .env(NAMESPACE_VARIABLE, &namespace)
            .env(host::REPOSITORY_VARIABLE, &borrow(&KIT)?.repository)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .status()?;
        let output = layout::read_end(output)?;
        println!("{output}");
        crate::wait::report_if_close(start.elapsed(), limit, test);
        ensure!(
            status.success(),
            "failed inside the sandbox, in namespace {namespace} ({status}; the limit is {limit:?})\n{}{}",
            self.holder.messages()?,
            self.layout.log_tails(&[fixed::RELEASE_NAMESPACE, &namespace]),
        );
        ensure!(output.contains(FINISHED), "no test named {test} ran inside the sandbox");
        Ok(())
    }
}

/// By the name it was started with, which still leads to a file after a rebuild.
fn test_binary() -> Result<PathBuf> {
    let started_as = env::args_os().next().and_then(|path| fs::canonicalize(path).ok());
    Ok(started_as.map_or_else(env::current_exe, Ok)?)
}
