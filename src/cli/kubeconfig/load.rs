//! Finds the kubeconfig's files, merges them, and picks out one context's cluster and user.

use std::{
    collections::HashSet,
    env, fs, io,
    path::{self, Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    entries::{Cluster, Context, User},
    file,
};
use crate::{cli::document, wire};

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const EXEC_EXTENSION: &str = "client.authentication.k8s.io/exec";

pub struct Choice {
    pub cluster: Cluster,
    pub user_name: String,
    pub user: User,
    pub namespace: String,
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

    let mut cluster = find(&files, "cluster", &context.cluster)?.map_or_else(Cluster::default, |found| {
        let extension = named(&found.raw["extensions"], EXEC_EXTENSION).map(|entry| entry["extension"].clone());
        Cluster { origin: found.origin.into(), exec_extension: extension.unwrap_or_default(), ..found.fields }
    });
    let mut user = find(&files, "user", &context.user)?
        .map_or_else(User::default, |found| User { origin: found.origin.into(), ..found.fields });

    let pod = pod_server();
    let namespace = Some(context.namespace).filter(|namespace| !namespace.is_empty());
    let namespace = namespace.or_else(|| pod.as_ref().and_then(|_| pod_namespace()));
    if cluster.server.is_empty() {
        match (pod, variable("KUBERNETES_MASTER")) {
            // A CI job in a pod has no file, only its service account.
            (Some(server), _) => (cluster, user) = service_account(server),
            (None, Some(server)) => cluster.server = server,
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

struct Found<'a, T> {
    fields: T,
    raw: &'a Value,
    origin: &'a Path,
}

/// The first file that has the name gives the whole entry. Other entries are never looked into.
fn find<'a, T: DeserializeOwned + Default>(files: &'a [File], kind: &str, name: &str) -> Result<Option<Found<'a, T>>> {
    let in_file = |file: &'a File| Some((&file.path, &named(&file.root[format!("{kind}s")], name)?[kind]));
    let Some((origin, raw)) = files.iter().find_map(in_file) else { return Ok(None) };
    let fields = document::decode(raw).with_context(|| format!("{kind} {name:?} in {}", origin.display()))?;
    Ok(Some(Found { fields, raw, origin }))
}

fn named<'a>(list: &'a Value, name: &str) -> Option<&'a Value> {
    list.as_array()?.iter().find(|entry| name_of(entry) == name)
}

pub fn name_of(entry: &Value) -> String {
    scalar(&entry["name"]).unwrap_or_default()
}

fn scalar(value: &Value) -> Option<String> {
    document::decode::<String>(value).ok().filter(|text| !text.is_empty())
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

fn service_account(server: String) -> (Cluster, User) {
    let authority = Some(format!("{SERVICE_ACCOUNT}/ca.crt")).filter(|path| Path::new(path).is_file());
    (
        Cluster { server, certificate_authority: authority.unwrap_or_default(), ..Cluster::default() },
        User { token_file: format!("{SERVICE_ACCOUNT}/token"), ..User::default() },
    )
}
