//! Turns a kubeconfig into a client, by kubectl's rules.
//!
//! The entries are kube's types, and kube makes the requests. The rest is here because kube's own `Config` disagrees
//! with kubectl in the cases of `tests/e2e/cli/kubeconfig`: how files are merged, which certificates are valid, when
//! a proxy is used, and when a credential is renewed.

mod client;
mod credential;
pub mod deadline;
mod exec;
mod file;
mod load;
mod oidc;
mod persist;
mod proxy;
mod renewal;
mod server;
mod sign_in;
pub mod tls;
mod transport;

use std::path::Path;

use anyhow::{Context, Result};
use kube::Client;

pub use self::credential::SignInError;
use self::{client::Sender, server::Server, sign_in::SignIn};

pub struct Opened {
    pub client: Client,
    /// Fit to show: it has no password in it.
    pub server: String,
    pub namespace: String,
}

/// Loads the kubeconfig and signs in, which may wait for a person to log in.
pub async fn open(file: Option<&Path>, context: Option<&str>) -> Result<Opened> {
    let prepare = || {
        let choice = load::choose(file, context)?;
        let server = Server::new(&choice.cluster)?;
        let sign_in = SignIn::new(&choice, &server).with_context(|| format!("user {:?}", choice.user_name))?;
        anyhow::Ok((server.address.clone(), choice.namespace, Sender::new(server, sign_in)?))
    };
    let (server, namespace, sender) = prepare().context("cannot use the kubeconfig")?;
    sender.sign_in().await.context("cannot sign in to the cluster")?;
    Ok(Opened { client: sender.into_client(&namespace), server, namespace })
}
