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
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::process::Command;

use self::process::{Failure, Seat};
use super::{
    credential::{Credential, Identity, bearer},
    entries::{Cluster, Exec},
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

#[derive(Clone, Copy, PartialEq)]
enum Input {
    Never,
    IfAvailable,
    Always,
}

pub struct Helper {
    exec: Exec,
    program: PathBuf,
    input: Input,
    /// What the helper is told of the cluster, if it asks.
    cluster: Option<Value>,
    /// It may have failed for want of someone to ask.
    failed_out_of_sight: AtomicBool,
}

impl Helper {
    pub fn new(exec: &Exec, kubeconfig: &Path, cluster: &Cluster, server: &Server) -> Result<Self> {
        ensure!(!exec.command.is_empty(), "exec has no command");
        ensure!(exec.env.iter().all(|variable| !variable.name.is_empty()), "a variable in exec.env has no name");
        let [v1, v1beta1] = VERSIONS;
        ensure!(VERSIONS.contains(&exec.api_version.as_str()), "exec.apiVersion must be {v1} or {v1beta1}");
        let input = match exec.interactive_mode.as_str() {
            "Never" => Input::Never,
            "IfAvailable" | "" => Input::IfAvailable,
            "Always" => Input::Always,
            _ => bail!("exec.interactiveMode must be Never, IfAvailable or Always"),
        };
        let is_on_path = !exec.command.contains('/');
        Ok(Self {
            exec: exec.clone(),
            program: if is_on_path { exec.command.clone().into() } else { file::resolve(kubeconfig, &exec.command) },
            input,
            cluster: exec.provide_cluster_info.then(|| describe(cluster, server)),
            failed_out_of_sight: AtomicBool::new(false),
        })
    }

    pub async fn fetch(self: Arc<Self>) -> Result<Credential> {
        let name = format!("the credential helper {}", self.program.display());
        match self.run().await {
            Ok(output) => self.read(&output).with_context(|| format!("{name} gave no credential")),
            Err(Failure::NotFound) => {
                bail!("{}", format!("{name} is not installed\n{}", self.exec.install_hint).trim())
            }
            Err(failure) => bail!("{name} {failure}"),
        }
    }

    /// Behind a full screen if it can, and otherwise with the terminal to itself.
    async fn run(&self) -> Result<Vec<u8>, Failure> {
        let is_tried_in_sight = self.failed_out_of_sight.swap(false, Relaxed) && self.input == Input::IfAvailable;
        if terminal::is_taken() && self.input != Input::Always && !is_tried_in_sight {
            match process::run(self.command(false), Seat::OutOfSight).await {
                Err(Failure::NeedsTerminal) => {}
                outcome => {
                    self.failed_out_of_sight.store(matches!(outcome, Err(Failure::Exited(_))), Relaxed);
                    return outcome;
                }
            }
        }
        let has_input = match self.input {
            Input::Never => false,
            Input::IfAvailable => terminal::can_ask(),
            Input::Always if io::stdin().is_terminal() => true,
            Input::Always => return Err(Failure::NeedsTerminal),
        };
        let _loan = Loan::ask().await;
        process::run(self.command(has_input), Seat::InSight { has_input }).await
    }

    fn command(&self, is_interactive: bool) -> Command {
        let mut spec = json!({"interactive": is_interactive});
        if let Some(cluster) = &self.cluster {
            spec["cluster"] = cluster.clone();
        }
        let request = json!({"kind": "ExecCredential", "apiVersion": self.exec.api_version, "spec": spec});
        let mut command = Command::new(&self.program);
        command.args(&self.exec.args).envs(self.exec.env.iter().map(|variable| (&variable.name, &variable.value)));
        command.env("KUBERNETES_EXEC_INFO", request.to_string());
        command
    }

    fn read(&self, output: &[u8]) -> Result<Credential> {
        let reply = wire::text(output).and_then(|text| document::decode(&document::parse(&text)?));
        let Reply { api_version, status } = reply.context("its output is not an ExecCredential")?;
        let status = status.context("its output has no status")?;
        ensure!(
            api_version == self.exec.api_version,
            "its apiVersion is not the kubeconfig's, {}",
            self.exec.api_version
        );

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

fn describe(cluster: &Cluster, server: &Server) -> Value {
    let authority = server.authority.as_ref().map(|source| BASE64_STANDARD.encode(source.bytes()));
    let optional = [
        ("tls-server-name", json!(cluster.tls_server_name)),
        ("insecure-skip-tls-verify", json!(cluster.insecure_skip_tls_verify)),
        ("certificate-authority-data", json!(authority.unwrap_or_default())),
        ("proxy-url", json!(cluster.proxy_url)),
        ("disable-compression", json!(cluster.disable_compression)),
    ];
    let given = optional.into_iter().filter(|(_, value)| *value != "" && *value != false);
    given.chain([("server", json!(cluster.server)), ("config", cluster.exec_extension.clone())]).collect()
}
