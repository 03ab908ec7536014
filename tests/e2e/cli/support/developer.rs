//! A user who is not an admin, with a laptop of their own.

use std::{fs, path::PathBuf};

use futures::future::join_all;
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind},
    config::Kubeconfig,
};
use sandbox::{World, test::eventually};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use super::{App, Running};
use crate::support::Cluster;

pub struct Developer {
    pub world: World,
    pub name: String,
    /// A slug that no other test uses, and its hostname.
    pub slug: String,
    pub host: String,
    pub home: TempDir,
}

impl Developer {
    /// A user whom no other test shares a quota with, and who may run tunnels in this test's namespace.
    pub async fn new(world: &World) -> Self {
        let developer = Self::without_rights(world, &format!("{}@example.com", world.namespace));
        developer.grant().await;
        developer
    }

    pub fn without_rights(world: &World, name: &str) -> Self {
        let (slug, home) = (world.namespace.clone(), TempDir::new().unwrap());
        let developer =
            Self { world: world.clone(), name: name.into(), host: format!("{slug}.example.com"), slug, home };
        let cluster = json!(Kubeconfig::read().unwrap())["clusters"][0].take();
        let kubeconfig = json!({
            "current-context": "work",
            "clusters": [cluster],
            "contexts": [{"name": "work", "context": {"cluster": cluster["name"], "user": "me", "namespace": world.namespace}}],
            "users": [{"name": "me", "user": {"token": world.token_of("admin").unwrap(), "as": name}}],
        });
        fs::write(developer.kubeconfig(), kubeconfig.to_string()).unwrap();
        developer
    }

    pub async fn grant(&self) {
        self.world.grant_developer(&self.name).await;
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.home.path().join("kubeconfig")
    }

    pub fn edit_kubeconfig(&self, edit: impl FnOnce(&mut Value)) {
        let mut kubeconfig = serde_json::from_slice(&fs::read(self.kubeconfig()).unwrap()).unwrap();
        edit(&mut kubeconfig);
        fs::write(self.kubeconfig(), kubeconfig.to_string()).unwrap();
    }

    /// The plugin with these arguments, which are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_kubectl-tunnel"));
        command.args(arguments.split_whitespace()).env("KUBECONFIG", self.kubeconfig()).env("HOME", self.home.path());
        command.current_dir(self.home.path());
        command
    }

    pub fn start(&self, arguments: &str) -> Running {
        Running::start(&mut self.command(arguments))
    }

    /// Runs a command that must succeed, and gives its stdout.
    pub async fn run(&self, arguments: &str) -> String {
        self.start(arguments).output().await
    }

    /// Runs a command that must fail, and gives its stderr.
    pub async fn refused(&self, arguments: &str) -> String {
        self.start(arguments).fails().await
    }

    /// Waits for `text` in what `doctor` prints, whether or not it passes.
    pub async fn until_doctor_says(&self, text: &str) {
        let printed = async || String::from_utf8(self.command("doctor").output().await.unwrap().stdout).unwrap();
        eventually(&format!("doctor to say {text:?}"), async || printed().await.contains(text).then_some(())).await;
    }

    /// Serves `app` at `self.host`.
    pub async fn up(&self, app: &App, flags: &str) -> Running {
        self.serve(&format!("up --port {} {flags}", app.port)).await
    }

    /// Runs a command that opens a tunnel, at `self.host`.
    pub async fn serve(&self, arguments: &str) -> Running {
        let up = self.start(&format!("{arguments} --url {}", self.slug));
        up.prints(&format!("://{}", self.host)).await;
        up
    }

    /// Writes a file in the home folder, where commands run.
    pub fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.home.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        path
    }

    /// The Tunnels in the namespace, as an admin sees them.
    pub async fn tunnels(&self) -> Vec<Value> {
        self.world.objects("tunnel").await
    }

    /// The only one.
    pub async fn tunnel(&self) -> Value {
        let [tunnel] = <[Value; 1]>::try_from(self.tunnels().await).unwrap();
        tunnel
    }

    pub async fn until_no_tunnel(&self) {
        eventually("the Tunnel to go", async || self.tunnels().await.is_empty().then_some(())).await;
    }

    /// Waits until each Tunnel that is there now has had this many more heartbeats.
    pub async fn until_heartbeats(&self, count: usize) {
        let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("tunnel-operator.dev", "v1alpha1", "Tunnel"));
        let api = Api::<DynamicObject>::default_namespaced_with(self.world.client.clone(), &kind);
        let follow = async |tunnel: &Value| {
            let last = async || {
                let tunnel = api.get(tunnel["metadata"]["name"].as_str().unwrap()).await.unwrap();
                tunnel.annotations().get("tunnel-operator.dev/heartbeat").cloned()
            };
            for _ in 0..count {
                let before = last().await;
                eventually("a heartbeat", async || (last().await != before).then_some(())).await;
            }
        };
        assert!(!join_all(self.tunnels().await.iter().map(follow)).await.is_empty(), "there is no Tunnel");
    }

    pub async fn assert_nothing_left(&self) {
        assert_eq!(self.tunnels().await, [] as [Value; 0]);
        assert_eq!(self.world.control.snapshot().await.unwrap().record(&self.host), None);
    }

    /// Applies a Tunnel that the developer owns, and waits until it is ready.
    pub async fn owns(&self, name: &str, mut spec: Value) {
        spec["owner"] = json!(self.name);
        let tunnel = json!({"apiVersion": "tunnel-operator.dev/v1alpha1", "kind": "Tunnel", "metadata": {"name": name}, "spec": spec});
        self.world.apply(&tunnel.to_string()).await.unwrap().ok().unwrap();
        self.world.kubectl(&["wait", "--for=condition=Ready", "tunnel", name]).await.unwrap().ok().unwrap();
    }
}
