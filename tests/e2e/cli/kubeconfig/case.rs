//! Runs kubectl and the plugin on the same files, and compares what they make of them.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Stdio};

use futures::{StreamExt, stream};
use kube::config::Kubeconfig;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::cli::support::certificate::sandbox_file;

pub const DEV_A: &str = "sandbox-dev-a-token";
pub const DEV_B: &str = "sandbox-dev-b-token";
/// In a kubeconfig wherever a secret could be. The plugin must never print it.
pub const SECRET: &str = "hunter2";
const AT_ONCE: usize = 3;

pub fn api_server() -> String {
    json!(Kubeconfig::read().unwrap())["clusters"][0]["cluster"]["server"].as_str().unwrap().into()
}

/// The sandbox's cluster, with these fields changed.
pub fn cluster(changes: Value) -> Value {
    let mut cluster = json!({"server": api_server(), "certificate-authority": sandbox_file("ca.crt")});
    cluster.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    cluster
}

pub fn kubeconfig(cluster: Value, user: Value) -> Value {
    json!({
        "current-context": "work",
        "contexts": [{"name": "work", "context": {"cluster": "main", "user": "me", "namespace": "one"}}],
        "clusters": [{"name": "main", "cluster": cluster}],
        "users": [{"name": "me", "user": user}],
    })
}

enum Expected {
    /// The real API server forbids the listing, and so says whom it saw in which namespace.
    Forbidden(String),
    /// A stand-in for the API server says what it was sent.
    Sent(String),
    /// Both fail, and the plugin with these words.
    Refused(&'static str),
}

/// Both programs run in a fresh folder, which is also `$HOME`. `KUBECONFIG` is `kube/config`.
pub struct Case {
    name: &'static str,
    folder: TempDir,
    variables: Vec<(&'static str, String)>,
    flags: Vec<&'static str>,
    wrapper: Vec<String>,
    expected: Expected,
    stderr: &'static str,
}

impl Case {
    /// Unless told otherwise, it expects dev-a in namespace `one`.
    pub fn new(name: &'static str) -> Self {
        let (folder, expected) = (TempDir::new().unwrap(), Expected::Refused(""));
        let case = Self { name, folder, variables: vec![], flags: vec![], wrapper: vec![], expected, stderr: "" };
        case.is("dev-a@example.com", "one")
    }

    pub fn of(name: &'static str, cluster: Value, user: Value) -> Self {
        Self::new(name).file("kube/config", kubeconfig(cluster, user).to_string())
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
        self
    }

    pub fn env(mut self, name: &'static str, value: &str) -> Self {
        self.variables.push((name, value.into()));
        self
    }

    pub fn flags(self, flags: &[&'static str]) -> Self {
        Self { flags: flags.into(), ..self }
    }

    /// With a service account of dev-b's in namespace `pod`, in a mount namespace of its own.
    pub fn in_a_pod(self) -> Self {
        let account = "/var/run/secrets/kubernetes.io/serviceaccount";
        let script = format!(r#"mount -t tmpfs pod /var/run && mkdir -p {account} && cp pod/* {account} && exec "$@""#);
        let server = api_server();
        let (host, port) = server.trim_start_matches("https://").split_once(':').unwrap();
        Self { wrapper: ["unshare", "--mount", "sh", "-c", &script, "sh"].map(Into::into).into(), ..self }
            .file("pod/token", DEV_B)
            .file("pod/namespace", "pod\n")
            .file("pod/ca.crt", fs::read(sandbox_file("ca.crt")).unwrap())
            .env("KUBERNETES_SERVICE_HOST", host)
            .env("KUBERNETES_SERVICE_PORT", port)
    }

    pub fn is(self, user: &str, namespace: &str) -> Self {
        let what = r#"resource "tunnels" in API group "tunnel-operator.dev""#;
        let words = format!(r#"User "{user}" cannot list {what} in the namespace "{namespace}""#);
        Self { expected: Expected::Forbidden(words), ..self }
    }

    pub fn sends(self, what: &str) -> Self {
        Self { expected: Expected::Sent(format!("<{what}>")), ..self }
    }

    pub fn refused(self, words: &'static str) -> Self {
        Self { expected: Expected::Refused(words), ..self }
    }

    /// Words that both must pass on to the user.
    pub fn shows(self, stderr: &'static str) -> Self {
        Self { stderr, ..self }
    }

    async fn run(&self, command: &[&str]) -> String {
        let line: Vec<&str> = self.wrapper.iter().map(String::as_str).chain(command.iter().copied()).collect();
        let home: &Path = self.folder.path();
        let mut command = Command::new(line[0]);
        command.args(&line[1..]).args(&self.flags).current_dir(home).stdin(Stdio::null());
        command.env("HOME", home).env("KUBECONFIG", "kube/config").envs(self.variables.clone());
        let output = command.output().await.unwrap();
        assert_eq!(output.status.code(), Some(1), "{}: {output:?}", self.name);
        String::from_utf8_lossy(&output.stderr).into()
    }

    async fn disagreement(self) -> Option<String> {
        let verb = if matches!(self.expected, Expected::Sent(_)) { ["auth", "whoami"] } else { ["get", "tunnels"] };
        let kubectl = self.run(&["kubectl", verb[0], verb[1]]).await;
        let plugin = self.run(&[env!("CARGO_BIN_EXE_kubectl-tunnel"), "list"]).await;
        let agree = match &self.expected {
            Expected::Forbidden(words) | Expected::Sent(words) => kubectl.contains(words) && plugin.contains(words),
            Expected::Refused(words) => !kubectl.contains("cannot list") && plugin.contains(words),
        };
        let is_right =
            agree && kubectl.contains(self.stderr) && plugin.contains(self.stderr) && !plugin.contains(SECRET);
        (!is_right).then(|| format!("== {}\nkubectl: {kubectl}plugin: {plugin}", self.name))
    }
}

pub async fn assert_agreement(cases: impl IntoIterator<Item = Case>) {
    let outcomes: Vec<_> = stream::iter(cases).map(Case::disagreement).buffered(AT_ONCE).collect().await;
    let wrong: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
