//! The user's cluster, reached with their own kubeconfig.

mod error;
mod install;
mod objects;

use std::{ffi::OsString, path::Path, time::Duration};

use anyhow::{Context, Result};
use k8s_openapi::api::{
    authentication::v1::SelfSubjectReview,
    authorization::v1::{ResourceAttributes, SelfSubjectAccessReview, SelfSubjectAccessReviewSpec},
    core::v1::ConfigMap,
};
use kube::{Api, Client, Resource, api::PostParams};

pub use self::{
    error::ApiError,
    install::Install,
    objects::{Listing, ObjectKind},
};
use super::kubeconfig::{self, Opened, deadline};
use crate::resource::{InstallReport, Tunnel, is_label};

/// The longest wait for any one answer from the API server. A login before it does not count.
const DEADLINE: Duration = Duration::from_secs(10);

const DEFAULT_CLASS: &str = "default";

/// kubectl's own flags.
#[derive(clap::Args)]
#[command(next_help_heading = "Cluster", next_display_order = 100)]
pub struct Connection {
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE", value_hint = clap::ValueHint::AnyPath)]
    kubeconfig: Option<OsString>,
    /// The kubeconfig context [default: the current one]
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// The namespace [default: the context's]
    #[arg(short, long, global = true, value_name = "NAME", value_parser = label)]
    pub namespace: Option<String>,
    /// Which install of the operator to use, if the cluster has several
    #[arg(long, global = true, value_name = "NAME", env = "KUBECTL_TUNNEL_CLASS", default_value = DEFAULT_CLASS, value_parser = label)]
    pub class: String,
}

/// Parses the name of a namespace, class or Service. These go into URLs as they are.
pub fn label(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if is_label(text) { Ok(text.into()) } else { Err("a name is 1 to 63 lower-case letters, digits and inner hyphens") }
}

impl Connection {
    /// Whether a flag asks for a kubeconfig, in place of a login.
    pub fn names_a_cluster(&self) -> bool {
        self.kubeconfig.as_ref().is_some_and(|file| !file.is_empty())
            || self.context.as_ref().is_some_and(|context| !context.is_empty())
    }

    pub fn names_a_class(&self) -> bool {
        self.class != DEFAULT_CLASS
    }

    pub async fn open(&self) -> Result<Cluster> {
        // As in kubectl, an empty flag is the same as none.
        let file = self.kubeconfig.as_ref().filter(|file| !file.is_empty()).map(Path::new);
        let context = self.context.as_deref().filter(|context| !context.is_empty());
        let Opened { client, server, namespace } = kubeconfig::open(file, context).await?;
        Ok(Cluster {
            client,
            server,
            namespace: self.namespace.clone().unwrap_or(namespace),
            class: self.class.clone(),
        })
    }
}

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    pub server: String,
    pub namespace: String,
    pub class: String,
}

impl Cluster {
    pub fn tunnels_in(&self, namespace: &str) -> Api<Tunnel> {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// Who the API server takes the caller for.
    pub async fn username(&self) -> Result<String> {
        self.whoami().await.with_context(|| format!("cannot sign in to {}", self.server))
    }

    pub async fn whoami(&self) -> Result<String, ApiError> {
        let reviews = Api::<SelfSubjectReview>::all(self.client.clone());
        let review = call(reviews.create(&PostParams::default(), &SelfSubjectReview::default())).await?;
        let username = review.status.and_then(|status| status.user_info?.username);
        username.ok_or_else(|| ApiError::Client("it does not say who you are".into()))
    }

    /// Whether the caller may do this to a kind, in the namespace.
    pub async fn may<K: Resource<DynamicType = ()>>(&self, verb: &str) -> Result<bool, ApiError> {
        let resource_attributes = Some(ResourceAttributes {
            group: Some(K::group(&()).into_owned()).filter(|group| !group.is_empty()),
            resource: Some(K::plural(&()).into_owned()),
            namespace: Some(self.namespace.clone()),
            verb: Some(verb.into()),
            ..Default::default()
        });
        let spec = SelfSubjectAccessReviewSpec { resource_attributes, ..Default::default() };
        let review = SelfSubjectAccessReview { spec, ..Default::default() };
        let review = call(Api::all(self.client.clone()).create(&PostParams::default(), &review)).await?;
        Ok(review.status.is_some_and(|verdict| verdict.allowed))
    }

    /// What the install of this class publishes about itself. None if there is no such install.
    pub async fn install(&self) -> Result<Option<Install>, ApiError> {
        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), InstallReport::NAMESPACE);
        match call(maps.get_opt(&InstallReport::config_map_name(&self.class))).await {
            // The right to read it comes with the install.
            Err(error) if error.code() == Some(403) => Ok(None),
            answer => Ok(answer?.map(Install::from)),
        }
    }
}

/// Makes one API call, under the deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    call_within(DEADLINE, request).await
}

pub async fn call_within<T>(limit: Duration, request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    let limit = limit.min(DEADLINE);
    match deadline::within(limit, request).await {
        Some(answer) => Ok(answer?),
        None => Err(ApiError::Unreachable(format!("no answer in {}s", limit.as_secs()))),
    }
}
