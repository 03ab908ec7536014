//! Asks a credential helper, the `exec` of a kubeconfig, for a token or a certificate.

mod process;

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::DateTime;
use kube::config::{Cluster, ExecConfig, ExecInteractiveMode};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::process::Command;

use self::process::{Failure, Placement};
use super::{
    credential::{Credential, Identity, bearer},
    file,
    server::Server,
    tls,
};
use crate::{
    cli::{
        document,
        terminal::{self, Loan},
    },
    wire,
};

const VERSIONS: [&str; 2] = ["client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"];

/// The name of the cluster's extension that is meant for the helper.
const EXEC_EXTENSION: &str = "client.authentication.k8s.io/exec";

pub struct Helper {
    exec: ExecConfig,
    api_version: String,
    program: PathBuf,
    interactive_mode: ExecInteractiveMode,
    /// What the helper is told of the cluster, if `provideClusterInfo` is set.
    cluster: Option<Value>,
    /// The last run had no terminal, and failed. The helper may have needed to ask the user something.
    failed_in_background: AtomicBool,
}

impl Helper {
    pub fn new(exec: &ExecConfig, kubeconfig: &Path, cluster: &Cluster, server: &Server) -> Result<Self> {
        let command = exec.command.as_deref().context("exec has no command")?;
        let are_named = exec.env.iter().flatten().all(|variable| variable.contains_key("name"));
        ensure!(are_named, "a variable in exec.env has no name");
        let [v1, v1beta1] = VERSIONS;
        let api_version = exec.api_version.clone().unwrap_or_default();
        ensure!(VERSIONS.contains(&api_version.as_str()), "exec.apiVersion must be {v1} or {v1beta1}");
        Ok(Self {
            exec: exec.clone(),
            api_version,
            // A bare name is looked up in PATH.
            program: if command.contains('/') { file::resolve(kubeconfig, command) } else { command.into() },
            interactive_mode: exec.interactive_mode.clone().unwrap_or(ExecInteractiveMode::IfAvailable),
            cluster: exec.provide_cluster_info.then(|| describe(cluster, server)),
            failed_in_background: AtomicBool::new(false),
        })
    }

    pub async fn fetch(self: Arc<Self>) -> Result<Credential> {
        let name = format!("the credential helper {}", self.program.display());
        match self.run().await {
            Ok(output) => self.read(&output).with_context(|| format!("{name} gave no credential")),
            Err(Failure::NotFound) => {
                let hint = self.exec.install_hint.as_deref().unwrap_or_default();
                bail!("{}", format!("{name} is not installed\n{hint}").trim())
            }
            Err(failure) => bail!("{name} {failure}"),
        }
    }

    /// While a dashboard has the terminal, the helper runs in the background if it can. Otherwise the helper gets the
    /// terminal.
    async fn run(&self) -> Result<Vec<u8>, Failure> {
        let failed_last_time = self.failed_in_background.swap(false, Relaxed);
        let needs_terminal = match self.interactive_mode {
            ExecInteractiveMode::Never => false,
            ExecInteractiveMode::IfAvailable => failed_last_time,
            ExecInteractiveMode::Always => true,
        };
        if terminal::is_taken() && !needs_terminal {
            match process::run(self.command(false), Placement::Background).await {
                Err(Failure::NeedsTerminal) => {}
                outcome => {
                    self.failed_in_background.store(matches!(outcome, Err(Failure::Exited(_))), Relaxed);
                    return outcome;
                }
            }
        }
        let has_input = match self.interactive_mode {
            ExecInteractiveMode::Never => false,
            ExecInteractiveMode::IfAvailable => terminal::can_ask(),
            ExecInteractiveMode::Always if io::stdin().is_terminal() => true,
            ExecInteractiveMode::Always => return Err(Failure::NeedsTerminal),
        };
        let _loan = Loan::ask().await;
        process::run(self.command(has_input), Placement::Foreground { has_input }).await
    }

    fn command(&self, is_interactive: bool) -> Command {
        let mut spec = json!({"interactive": is_interactive});
        if let Some(cluster) = &self.cluster {
            spec["cluster"] = cluster.clone();
        }
        let request = json!({"kind": "ExecCredential", "apiVersion": self.api_version, "spec": spec});
        let mut command = Command::new(&self.program);
        command.args(self.exec.args.iter().flatten());
        for variable in self.exec.env.iter().flatten() {
            command.env(&variable["name"], variable.get("value").map_or("", String::as_str));
        }
        command.env("KUBERNETES_EXEC_INFO", request.to_string());
        command
    }

    fn read(&self, output: &[u8]) -> Result<Credential> {
        let reply = wire::text(output).and_then(|text| document::decode(&document::parse(&text)?));
        let Reply { api_version, status } = reply.context("its output is not an ExecCredential")?;
        let status = status.context("its output has no status")?;
        ensure!(api_version == self.api_version, "its apiVersion is not the kubeconfig's, {}", self.api_version);

        let identity = match (status.client_certificate_data, status.client_key_data) {
            (certificate, key) if certificate.is_empty() && key.is_empty() => None,
            (certificate, key) => Some(Identity { certificate: certificate.into(), key: key.into() }),
        };
        identity.as_ref().map(tls::pair).transpose()?;
        let authorization = (!status.token.is_empty()).then(|| bearer(&status.token)).transpose()?;
        ensure!(authorization.is_some() || identity.is_some(), "its status has neither a token nor a certificate");

        let expires = status.expiration_timestamp.as_deref().map(DateTime::parse_from_rfc3339).transpose();
        let expires = expires.context("its expirationTimestamp is not in RFC 3339")?;
        // A helper written in Go may say "no expiry" with the year 1.
        let expires = expires.map(|time| time.to_utc()).filter(|time| time.timestamp() >= 0);
        Ok(Credential { authorization, identity, expires })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Reply {
    api_version: String,
    status: Option<Status>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    token: String,
    client_certificate_data: String,
    client_key_data: String,
    expiration_timestamp: Option<String>,
}

/// The `spec.cluster` of an ExecCredential: the cluster's entry, with its authority inline and its extension as
/// `config`.
fn describe(cluster: &Cluster, server: &Server) -> Value {
    let extension = cluster.extensions.iter().flatten().find(|extension| extension.name == EXEC_EXTENSION);
    let config = extension.map_or(Value::Null, |extension| extension.extension.clone());
    json!(Cluster {
        certificate_authority: None,
        certificate_authority_data: server.authority.as_ref().map(|source| BASE64_STANDARD.encode(source.bytes())),
        extensions: None,
        other: [("config".into(), config)].into(),
        ..cluster.clone()
    })
}
