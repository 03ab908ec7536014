//! The one interface through which commands reach Tunnels, with a kubeconfig or with a login.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use chrono::Utc;
use futures::{StreamExt, stream::LocalBoxStream};
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions},
};
use kube_runtime::{WatchStreamExt, watcher::watch_object};

use super::{
    cluster::{ApiError, Cluster, Connection, call, call_within},
    login::{Login, SavedLogin},
    operator_api::OperatorApi,
};
use crate::resource::{InstallReport, Tunnel};

pub enum Account {
    /// The Kubernetes API, as the kubeconfig's user.
    Cluster(Cluster),
    /// The operator's hostname, as someone who has logged in.
    Login(Arc<Login>),
}

impl Account {
    /// The saved login if there is one, unless the flags name a kubeconfig or a context.
    pub async fn open(connection: &Connection) -> Result<Self> {
        let saved = if connection.names_a_cluster() { None } else { SavedLogin::read()? };
        let Some(saved) = saved else { return Ok(Self::Cluster(connection.open().await?)) };
        let login = Login::resume(saved).await?;
        let (url, identity) = (login.url(), login.identity());
        let is_elsewhere = connection.namespace.as_ref().is_some_and(|namespace| *namespace != identity.namespace)
            || (connection.names_a_class() && connection.class != identity.class);
        ensure!(
            !is_elsewhere,
            "you are logged in at {url}, where tunnels are in namespace {} and of class {}. For others, use a kubeconfig: add --context NAME",
            identity.namespace,
            identity.class
        );
        Ok(Self::Login(login.into()))
    }

    pub fn namespace(&self) -> &str {
        match self {
            Self::Cluster(cluster) => &cluster.namespace,
            Self::Login(login) => &login.identity().namespace,
        }
    }

    pub fn class(&self) -> &str {
        match self {
            Self::Cluster(cluster) => &cluster.class,
            Self::Login(login) => &login.identity().class,
        }
    }

    /// Where [`list`](Self::list) looks, as in "No tunnels in namespace dev".
    pub fn place(&self, everywhere: bool) -> String {
        match self {
            Self::Cluster(_) if everywhere => "in any namespace".into(),
            Self::Cluster(cluster) => format!("in namespace {}", cluster.namespace),
            Self::Login(login) => format!("at {}", login.url()),
        }
    }

    /// The caller's name, as in a Tunnel's `spec.owner`.
    pub async fn username(&self) -> Result<String> {
        match self {
            Self::Cluster(cluster) => cluster.username().await,
            Self::Login(login) => Ok(login.identity().username.clone()),
        }
    }

    /// The same, with an error that says whether to try again.
    pub async fn whoami(&self) -> Result<String, ApiError> {
        match self {
            Self::Cluster(cluster) => cluster.whoami().await,
            Self::Login(login) => Ok(login.identity().username.clone()),
        }
    }

    /// The caller's username, if it is known to differ from this Tunnel's owner.
    pub async fn other_username(&self, tunnel: &Tunnel) -> Option<String> {
        let owner = tunnel.spec.owner.as_ref()?;
        self.whoami().await.ok().filter(|username| username != owner)
    }

    /// None if there is no operator of this class, or if it has not reported yet.
    pub async fn report(&self) -> Result<Option<InstallReport>, ApiError> {
        match self {
            Self::Cluster(cluster) => Ok(cluster.install().await?.and_then(|install| install.report)),
            Self::Login(login) => login.report().await,
        }
    }

    pub async fn is_known_to_lack_operator(&self) -> bool {
        match self {
            Self::Cluster(cluster) => matches!(cluster.install().await, Ok(None)),
            Self::Login(_) => false,
        }
    }

    pub async fn operator(&self) -> Result<OperatorApi> {
        match self {
            Self::Cluster(cluster) => OperatorApi::locate(cluster).await,
            Self::Login(login) => Ok(login.operator().clone()),
        }
    }

    pub async fn list(&self, everywhere: bool) -> Result<Vec<Tunnel>, ApiError> {
        self.list_in(Some(self.namespace()).filter(|_| !everywhere)).await
    }

    /// With no namespace, in all. A login sees only its person's own Tunnels.
    pub async fn list_in(&self, namespace: Option<&str>) -> Result<Vec<Tunnel>, ApiError> {
        match self {
            Self::Cluster(cluster) => {
                let api = namespace.map_or_else(|| Api::all(cluster.client.clone()), |name| cluster.tunnels_in(name));
                Ok(call(api.list(&Default::default())).await?.items)
            }
            Self::Login(login) if namespace.is_none_or(|name| name == self.namespace()) => login.list().await,
            Self::Login(_) => Ok(Vec::new()),
        }
    }

    pub async fn get(&self, namespace: &str, name: &str) -> Result<Option<Tunnel>, ApiError> {
        match self {
            Self::Cluster(cluster) => call(cluster.tunnels_in(namespace).get_opt(name)).await,
            Self::Login(login) if namespace == self.namespace() => login.get(name).await,
            Self::Login(_) => Ok(None),
        }
    }

    /// The Tunnel that now has this one's name.
    pub async fn get_again(&self, tunnel: &Tunnel) -> Result<Option<Tunnel>, ApiError> {
        self.get(tunnel.namespace_name(), &tunnel.name_any()).await
    }

    /// The same, whenever it may have changed. The stream goes on after an error.
    pub fn watch(&self, tunnel: &Tunnel) -> LocalBoxStream<'static, Result<Option<Tunnel>, ApiError>> {
        match self {
            Self::Cluster(cluster) => {
                let events = watch_object(cluster.tunnels_in(tunnel.namespace_name()), &tunnel.name_any());
                events
                    .default_backoff()
                    .map(|event| event.map_err(|error| ApiError::Client(error.to_string())))
                    .boxed_local()
            }
            Self::Login(login) => login.clone().poll(tunnel.name_any()).boxed_local(),
        }
    }

    pub async fn create(&self, wanted: &Tunnel) -> Result<Tunnel, ApiError> {
        match self {
            Self::Cluster(cluster) => {
                call(cluster.tunnels_in(&cluster.namespace).create(&PostParams::default(), wanted)).await
            }
            Self::Login(login) => login.create(wanted).await,
        }
    }

    /// Sends a heartbeat, and waits at most `limit` for the Tunnel in reply.
    pub async fn renew(&self, tunnel: &Tunnel, limit: Duration) -> Result<Tunnel, ApiError> {
        match self {
            Self::Cluster(cluster) => {
                let (api, patch) = (cluster.tunnels_in(tunnel.namespace_name()), tunnel.heartbeat_patch(Utc::now()));
                call_within(limit, api.patch(&tunnel.name_any(), &PatchParams::default(), &Patch::Merge(patch))).await
            }
            Self::Login(login) => login.renew(tunnel, limit).await,
        }
    }

    /// The Secret that has the Tunnel's tokens.
    pub async fn secret(&self, tunnel: &Tunnel) -> Result<Secret, ApiError> {
        match self {
            Self::Cluster(cluster) => {
                let secrets = Api::<Secret>::namespaced(cluster.client.clone(), tunnel.namespace_name());
                call(secrets.get(&tunnel.child_name())).await
            }
            Self::Login(login) => login.secret(tunnel).await,
        }
    }

    /// Deletes this Tunnel, and never a later one of the same name. Already gone counts as done.
    pub async fn delete(&self, tunnel: &Tunnel) -> Result<(), ApiError> {
        let deleted = match self {
            Self::Cluster(cluster) => {
                let same = Preconditions { uid: tunnel.uid(), resource_version: None };
                let (api, params) = (cluster.tunnels_in(tunnel.namespace_name()), DeleteParams::default());
                call(api.delete(&tunnel.name_any(), &params.preconditions(same))).await.map(drop)
            }
            Self::Login(login) => login.delete(tunnel).await,
        };
        deleted.or_else(|error| if matches!(error.code(), Some(404 | 409)) { Ok(()) } else { Err(error) })
    }

    /// Tells the operator not to keep a Service's hostnames up for a Tunnel that waits for them.
    pub async fn mark_as_stopped(&self, tunnel: &Tunnel) {
        // With a login, the operator does this itself.
        if let Self::Cluster(cluster) = self {
            let (api, patch) = (cluster.tunnels_in(tunnel.namespace_name()), Patch::Merge(tunnel.stop_patch()));
            // Someone who may delete it and not patch it still stops it, at most 30 seconds later.
            call(api.patch_metadata(&tunnel.name_any(), &PatchParams::default(), &patch)).await.ok();
        }
    }
}

/// For a command that reads the cluster's other objects, whether or not the user has logged in.
pub async fn open_cluster(connection: &Connection, command: &str) -> Result<Cluster> {
    let cluster = connection.open().await;
    match SavedLogin::read() {
        Ok(Some(_)) => {
            cluster.with_context(|| format!("`{command}` reads objects in the cluster, which a login cannot"))
        }
        _ => cluster,
    }
}
