//! Finds the kubeconfig's files, merges them, and picks out one context's cluster and user.

use std::{
    collections::HashSet,
    env, fs, io,
    path::{self, Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use kube::config::{AuthInfo, Cluster};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::file;
use crate::{cli::document, wire};

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// The entries that one context names. No field of theirs is an empty string.
pub struct Choice {
    pub cluster: Located<Cluster>,
    pub user_name: String,
    pub user: Located<AuthInfo>,
    pub namespace: String,
}

/// An entry of a kubeconfig, and the file that has the entry. The entry's paths are relative to that file.
#[derive(Default)]
pub struct Located<T> {
    pub fields: T,
    pub file: PathBuf,
}

/// kube's `Context` needs a cluster, and kubectl's does not.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Context {
    cluster: String,
    user: String,
    namespace: Option<String>,
}

pub fn choose(explicit: Option<&Path>, context: Option<&str>) -> Result<Choice> {
    let paths = explicit.map_or_else(default_paths, |path| vec![path.into()]);
    let mut files = Vec::new();
    for path in &paths {
        match file::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && explicit.is_none() => {}
            bytes => files.push(File::parse(path, bytes).with_context(|| path.display().to_string())?),
        }
    }

    let current = || files.iter().find_map(|file| scalar(&file.root["current-context"]));
    let name = context.map(String::from).or_else(current).unwrap_or_default();
    let context = find::<Context>(&files, "context", &name)?.map(|found| found.fields);
    ensure!(context.is_some() || name.is_empty(), "it has no context {name:?}: see `kubectl config get-contexts`");
    let context = context.unwrap_or_default();

    let mut cluster: Located<Cluster> = find(&files, "cluster", &context.cluster)?.unwrap_or_default();
    let mut user: Located<AuthInfo> = find(&files, "user", &context.user)?.unwrap_or_default();

    let pod = pod_server();
    let namespace = context.namespace.or_else(|| pod.as_ref().and_then(|_| pod_namespace()));
    if cluster.fields.server.is_none() {
        match (pod, variable("KUBERNETES_MASTER")) {
            // A CI job in a pod has no file, only its service account.
            (Some(server), _) => (cluster.fields, user.fields) = service_account(server),
            (None, Some(server)) => cluster.fields.server = Some(server),
            _ if files.is_empty() => bail!("there is none at {}", list(&paths)),
            _ if name.is_empty() => bail!("no current-context is set in {}: choose one with --context", list(&paths)),
            _ => bail!("context {name:?} names cluster {:?}, which is missing or has no server", context.cluster),
        }
    }
    Ok(Choice { cluster, user_name: context.user, user, namespace: namespace.unwrap_or_else(|| "default".into()) })
}

fn default_paths() -> Vec<PathBuf> {
    if let Some(list) = env::var_os("KUBECONFIG").filter(|list| !list.is_empty()) {
        let mut seen = HashSet::new();
        let is_new = |path: &PathBuf| !path.as_os_str().is_empty() && seen.insert(path.clone());
        return env::split_paths(&list).filter(is_new).collect();
    }
    let folder = PathBuf::from(env::var_os("HOME").unwrap_or_default()).join(".kube");
    let (usual, legacy) = (folder.join("config"), folder.join(".kubeconfig"));
    vec![if !usual.exists() && legacy.is_file() { legacy } else { usual }]
}

fn list(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    if names.is_empty() { "$KUBECONFIG".into() } else { names.join(" or ") }
}

struct File {
    path: PathBuf,
    root: Value,
}

impl File {
    fn parse(path: &Path, bytes: io::Result<Vec<u8>>) -> Result<Self> {
        let root = document::parse(&wire::text(&bytes?)?)?;
        let is = |field, expected| scalar(&root[field]).is_none_or(|value| value == expected);
        ensure!(root.is_object() || root.is_null(), "it is not a kubeconfig");
        ensure!(is("kind", "Config") && is("apiVersion", "v1"), "it is not of kind Config and apiVersion v1");
        for field in ["clusters", "contexts", "users"] {
            ensure!(root[field].is_array() || root[field].is_null(), "{field} is not a list");
            let mut seen = HashSet::new();
            for name in root[field].as_array().into_iter().flatten().map(name_of) {
                ensure!(seen.insert(name.clone()), "two {field} have the name {name:?}");
            }
        }
        Ok(Self { path: path::absolute(path)?, root })
    }
}

/// The first file that has the name gives the whole entry. Other entries are not read.
fn find<T: DeserializeOwned + Default>(files: &[File], kind: &str, name: &str) -> Result<Option<Located<T>>> {
    for file in files {
        let mut entries = file.root[format!("{kind}s")].as_array().into_iter().flatten();
        if let Some(entry) = entries.find(|entry| name_of(entry) == name) {
            let fields = document::decode(&entry[kind])
                .with_context(|| format!("{kind} {name:?} in {}", file.path.display()))?;
            return Ok(Some(Located { fields, file: file.path.clone() }));
        }
    }
    Ok(None)
}

pub fn name_of(entry: &Value) -> String {
    scalar(&entry["name"]).unwrap_or_default()
}

fn scalar(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.is_empty()).map(String::from)
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// The API server's address, if this process is in a pod that has a service account.
fn pod_server() -> Option<String> {
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    Path::new(SERVICE_ACCOUNT).join("token").is_file().then(|| format!("https://{host}:{port}"))
}

fn pod_namespace() -> Option<String> {
    let mounted = || fs::read_to_string(format!("{SERVICE_ACCOUNT}/namespace")).ok();
    variable("POD_NAMESPACE").or_else(mounted).map(|name| name.trim().to_owned()).filter(|name| !name.is_empty())
}

fn service_account(server: String) -> (Cluster, AuthInfo) {
    let certificate_authority = Some(format!("{SERVICE_ACCOUNT}/ca.crt")).filter(|path| Path::new(path).is_file());
    (
        Cluster { server: Some(server), certificate_authority, ..Cluster::default() },
        AuthInfo { token_file: Some(format!("{SERVICE_ACCOUNT}/token")), ..AuthInfo::default() },
    )
}
