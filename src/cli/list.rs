//! `list`: the tunnels that exist now.

use std::io::{self, Write};

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use kube::{Api, ResourceExt, api::ListParams};
use serde::Serialize;

use super::{
    cluster::{Cluster, call},
    text::{self, Format},
};
use crate::resource::{ConditionType, Hostname, Phase, Tunnel, TunnelSpec};

#[derive(clap::Args)]
pub struct Args {
    /// Only the tunnels that you own
    #[arg(long)]
    mine: bool,
    /// Look in every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// How to print them
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, cluster: &Cluster) -> Result<()> {
    let api = if args.all_namespaces { Api::all(cluster.client.clone()) } else { cluster.tunnels() };
    let mut tunnels = call(api.list(&ListParams::default())).await.context("cannot list tunnels")?.items;
    if args.mine {
        let me = cluster.username().await?;
        tunnels.retain(|tunnel| tunnel.spec.owner.as_ref() == Some(&me));
    }
    tunnels.sort_by_key(Tunnel::created_at);
    let rows: Vec<_> = tunnels.iter().map(Row::from).collect();

    match args.output {
        Format::Json => text::print_json(&rows)?,
        Format::Table if rows.is_empty() => {
            let place =
                if args.all_namespaces { "any namespace".into() } else { format!("namespace {}", cluster.namespace) };
            text::note(&format!("No tunnels in {place}. Start one with `kubectl tunnel up --port 3000`."));
        }
        Format::Table => io::stdout().write_all(table(&rows, args.all_namespaces, Utc::now()).as_bytes())?,
    }
    Ok(())
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    namespace: String,
    name: String,
    id: String,
    url: Option<String>,
    hostnames: Vec<Hostname>,
    target: String,
    phase: Phase,
    /// Why it is not ready.
    reason: Option<String>,
    message: Option<String>,
    owner: Option<String>,
    created_at: DateTime<Utc>,
    expires_at: Option<DateTime<Utc>>,
}

impl From<&Tunnel> for Row {
    fn from(tunnel: &Tunnel) -> Self {
        let status = tunnel.state();
        let problem = status.condition(ConditionType::Ready).filter(|ready| ready.status != "True");
        Self {
            namespace: tunnel.namespace_name().into(),
            name: tunnel.name_any(),
            id: tunnel.id().to_string(),
            url: status.url.clone(),
            hostnames: status.hostnames.iter().map(|hostname| hostname.name.clone()).collect(),
            target: target(&tunnel.spec),
            phase: if tunnel.deleted_at().is_some() { Phase::Stopping } else { status.phase.unwrap_or(Phase::Pending) },
            reason: problem.map(|problem| problem.reason.clone()),
            message: problem.map(|problem| problem.message.clone()),
            owner: tunnel.spec.owner.clone(),
            created_at: tunnel.created_at(),
            expires_at: status.expires_at,
        }
    }
}

/// Where a Tunnel's requests end up, in a few characters.
pub fn target(spec: &TunnelSpec) -> String {
    let mut services = spec.service_routes().map(|route| route.service);
    match (&spec.local, services.next()) {
        (Some(local), _) => format!("localhost:{}", local.port),
        (None, Some(service)) => {
            let port = service.port.map(|port| format!(":{port}")).unwrap_or_default();
            let more = Some(services.count()).filter(|&more| more > 0).map(|more| format!(" +{more}"));
            format!("svc/{}{port}{}", service.name, more.unwrap_or_default())
        }
        (None, None) => "-".into(),
    }
}

fn table(rows: &[Row], with_namespace: bool, now: DateTime<Utc>) -> String {
    let first = usize::from(!with_namespace);
    let cells = |row: &Row| {
        let or_dash = |value: &Option<String>| value.clone().unwrap_or_else(|| "-".into());
        let phase = row.phase.to_string();
        let status = match &row.reason {
            Some(reason) if *reason != phase => format!("{phase} ({reason})"),
            _ => phase,
        };
        let age = text::span((now - row.created_at).to_std().unwrap_or_default());
        [
            row.namespace.clone(),
            row.name.clone(),
            or_dash(&row.url),
            row.target.clone(),
            status,
            or_dash(&row.owner),
            age,
        ][first..]
            .to_vec()
    };
    text::table(&["NAMESPACE", "NAME", "URL", "TARGET", "STATUS", "OWNER", "AGE"][first..], rows.iter().map(cells))
}
