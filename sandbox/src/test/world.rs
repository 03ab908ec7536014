//! What a test can reach.

use std::{ffi::OsStr, path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{Namespace, PersistentVolume, PersistentVolumeClaim, Pod, ServiceAccount};
use kube::{
    Api, Client, ResourceExt,
    api::{ListParams, ObjectMeta, Patch},
    config::Kubeconfig,
};
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::json;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::{Control, cluster::users, dns, fixed, host, net, wait};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(180);

/// A test's view of its sandbox.
#[derive(Clone)]
pub struct World {
    /// A cluster admin, whose default namespace is the test's. It never retries.
    pub client: Client,
    /// A namespace made for this test. Its name is short enough to be part of a slug.
    pub namespace: String,
    pub control: Control,
    /// A plain HTTP client that follows no redirects and gives up after 30 seconds.
    pub http: reqwest::Client,
    /// The repository's root, where commands run.
    pub repository: PathBuf,
}

/// What a command printed.
#[derive(Clone, Debug)]
pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        Self {
            success: output.status.success(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }
}

impl Output {
    /// The standard output if the command succeeded, and its complaint if not.
    pub fn ok(self) -> Result<String> {
        ensure!(self.success, "{}{}", self.stdout, self.stderr);
        Ok(self.stdout)
    }
}

/// What a visitor got from the edge.
#[derive(Clone, Debug)]
pub struct Visit {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Visit {
    /// Sends a request from [`World::edge`].
    pub async fn of(request: RequestBuilder) -> Result<Self> {
        let reply = request.send().await?;
        Ok(Self { status: reply.status().as_u16(), headers: reply.headers().clone(), body: reply.text().await? })
    }
}

impl World {
    pub(crate) async fn new(namespace: String) -> Result<Self> {
        let world = Self {
            client: users::client(Kubeconfig::read()?, "admin", &namespace).await?,
            namespace,
            control: Control::new(format!("http://{}", fixed::CONTROL))?,
            http: net::client().timeout(REQUEST_TIMEOUT).build()?,
            repository: host::repository()?,
        };
        world.create_namespace(&world.namespace).await?;
        Ok(world)
    }

    /// Creates a namespace, and waits until pods can be made in it.
    pub async fn create_namespace(&self, name: &str) -> Result<()> {
        let metadata = ObjectMeta { name: Some(name.into()), ..Default::default() };
        let namespace = Namespace { metadata, ..Default::default() };
        Api::all(self.client.clone()).create(&Default::default(), &namespace).await?;
        let accounts = Api::<ServiceAccount>::namespaced(self.client.clone(), name);
        wait::until(REQUEST_TIMEOUT, "the default service account", async || accounts.get("default").await.ok())
            .await?;
        Ok(())
    }

    /// Makes the test's namespace enforce the `restricted` Pod Security level.
    pub async fn enforce_restricted(&self) -> Result<()> {
        let patch = json!({"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}});
        let namespaces = Api::<Namespace>::all(self.client.clone());
        namespaces.patch(&self.namespace, &Default::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    /// A client for the context `admin`, `dev-a`, `dev-b` or `dev-cert`.
    pub async fn client_as(&self, context: &str) -> Result<Client> {
        users::client(Kubeconfig::read()?, context, &self.namespace).await
    }

    /// The bearer token of `admin`, `dev-a` or `dev-b`, by context or username.
    pub fn token_of(&self, user: &str) -> Result<String> {
        users::token_of(user).with_context(|| format!("{user} has no token"))
    }

    /// The names of the operator's pods that are not being deleted.
    pub async fn operator_pods(&self) -> Result<Vec<String>> {
        let pods = Api::<Pod>::namespaced(self.client.clone(), fixed::RELEASE_NAMESPACE);
        let running = pods.list(&ListParams::default().fields("status.phase=Running")).await?;
        let staying = running.iter().filter(|pod| pod.metadata.deletion_timestamp.is_none());
        Ok(staying.map(ResourceExt::name_any).collect())
    }

    /// The folder that holds the files of a bound claim in the operator's namespace.
    pub async fn folder_of_claim(&self, name: &str) -> Result<PathBuf> {
        let claim =
            Api::<PersistentVolumeClaim>::namespaced(self.client.clone(), fixed::RELEASE_NAMESPACE).get(name).await?;
        let name = claim.spec.and_then(|spec| spec.volume_name).context("the claim is not bound")?;
        let volume = Api::<PersistentVolume>::all(self.client.clone()).get(&name).await?;
        Ok(volume.spec.and_then(|spec| spec.host_path).context("the volume is not on the node")?.path.into())
    }

    /// Runs kubectl in the test's namespace, unless the arguments name another.
    pub async fn kubectl(&self, args: &[&str]) -> Result<Output> {
        self.kubectl_with_input(args, "").await
    }

    pub async fn kubectl_with_input(&self, args: &[&str], stdin: &str) -> Result<Output> {
        self.run("kubectl", &[&["--namespace", &self.namespace], args].concat(), stdin).await
    }

    /// Gives a manifest to `kubectl apply`.
    pub async fn apply(&self, manifest: &str) -> Result<Output> {
        self.kubectl_with_input(&["apply", "--filename", "-"], manifest).await
    }

    pub async fn helm(&self, args: &[&str]) -> Result<Output> {
        self.run("helm", args, "").await
    }

    /// Runs a program to its end. One that fails is not an error here: see [`Output::ok`].
    pub async fn run(&self, program: impl AsRef<OsStr>, args: &[&str], stdin: &str) -> Result<Output> {
        let mut child = Command::new(program)
            .args(args)
            .current_dir(&self.repository)
            // kubectl and helm otherwise spend a third of their short lives collecting garbage.
            .env("GOGC", "800")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let mut input = child.stdin.take().context("no standard input")?;
        // A program may exit without reading its input, and its output then says why.
        let feed = async move { input.write_all(stdin.as_bytes()).await.ok() };
        let both = async { tokio::join!(feed, child.wait_with_output()).1 };
        let output =
            tokio::time::timeout(COMMAND_TIMEOUT, both).await.with_context(|| format!("{args:?} did not end"))??;
        Ok(output.into())
    }

    /// Looks a name up as a visitor would. A name that is not there stays so for half an hour.
    pub async fn resolves(&self, hostname: &str) -> Result<bool> {
        dns::resolves(fixed::DNS.into(), hostname).await
    }

    /// Fetches `https://HOSTNAME/PATH` as a visitor would.
    pub async fn visit(&self, hostname: &str, path: &str) -> Result<Visit> {
        Visit::of(self.edge(Method::GET, hostname, path)).await
    }

    /// Like [`visit`](Self::visit), for someone who has logged in to Access.
    pub async fn visit_as(&self, email: &str, hostname: &str, path: &str) -> Result<Visit> {
        Visit::of(self.edge(Method::GET, hostname, path).header(fixed::LOGIN_HEADER, email)).await
    }

    /// The hostname's front page, if it is served with status 200.
    pub async fn page(&self, hostname: &str) -> Option<String> {
        let visit = self.visit(hostname, "/").await.ok()?;
        (visit.status == 200).then_some(visit.body)
    }

    /// Starts any request to the edge.
    pub fn edge(&self, method: Method, hostname: &str, path: &str) -> RequestBuilder {
        let url = format!("http://{}{path}", fixed::EDGE_FOR_VISITORS);
        self.http.request(method, url).header("host", hostname)
    }

    /// Starts a call to Cloudflare as someone at its dashboard, which is not logged, limited or
    /// made to fail. In `path`, `{account}` and `{zone}` stand for the ids.
    pub fn dashboard(&self, method: Method, path: &str) -> RequestBuilder {
        let path = path.replace("{account}", fixed::ACCOUNT_ID).replace("{zone}", fixed::ZONE_ID);
        self.http.request(method, fixed::cloudflare_url() + &path).bearer_auth(fixed::DASHBOARD_TOKEN)
    }
}
