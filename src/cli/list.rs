//! `list`: the tunnels that exist now, and with `--all` those that have stopped.

use std::io::{self, Write};

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use kube::ResourceExt;
use serde::Serialize;

use super::{
    account::Account,
    history::History,
    text::{self, Format},
};
use crate::{
    resource::{ConditionType, Hostname, Phase, Protection, Tunnel},
    wire::{Status, Summary},
};

#[derive(clap::Args)]
pub struct Args {
    /// Only the tunnels that you own
    #[arg(long)]
    mine: bool,
    /// Also your tunnels that have stopped, and why they did
    #[arg(short, long)]
    all: bool,
    /// Look in every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// How to print them
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let mut tunnels = account.list(args.all_namespaces).await.context("cannot list tunnels")?;
    if args.mine {
        let username = account.username().await?;
        tunnels.retain(|tunnel| tunnel.spec.owner.as_ref() == Some(&username));
    }
    let mut rows: Vec<_> = tunnels.iter().map(Row::from).collect();
    // Without the history, the live tunnels are still worth printing.
    let history = if args.all { add_stopped(&mut rows, &args, account).await } else { Ok(()) };
    rows.sort_by_key(|row| row.created_at);

    match args.output {
        Format::Json => text::print_json(&rows)?,
        Format::Table if rows.is_empty() => {
            let place = account.place(args.all_namespaces);
            text::note(&format!("No tunnels {place}. Start one with `kubectl tunnel up 3000`."));
        }
        Format::Table => io::stdout().write_all(table(&rows, args.all_namespaces, Utc::now()).as_bytes())?,
    }
    history.context("cannot list the tunnels that have stopped")
}

async fn add_stopped(rows: &mut Vec<Row>, args: &Args, account: &Account) -> Result<()> {
    let mut stopped = History::open(account).await?.tunnels().await?;
    stopped.retain(|tunnel| {
        tunnel.stopped_at.is_some()
            && (args.all_namespaces || tunnel.namespace == account.namespace())
            && (!args.mine || tunnel.owner.is_some())
    });
    rows.retain(|row| stopped.iter().all(|tunnel| tunnel.id != row.id));
    rows.extend(stopped.into_iter().map(Row::from));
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
    /// The Tunnel's phase, or Stopped.
    phase: String,
    /// Why the tunnel is not ready, or why it stopped.
    reason: Option<String>,
    message: Option<String>,
    /// What stands between the URL and the public. None once the tunnel has stopped.
    access: Option<&'static str>,
    owner: Option<String>,
    created_at: DateTime<Utc>,
    expires_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stopped_at: Option<DateTime<Utc>>,
}

impl From<&Tunnel> for Row {
    fn from(tunnel: &Tunnel) -> Self {
        let status = tunnel.status_or_empty();
        let problem = status.condition(ConditionType::Ready).filter(|ready| ready.status != "True");
        let phase =
            if tunnel.deleted_at().is_some() { Phase::Stopping } else { status.phase.unwrap_or(Phase::Pending) };
        Self {
            namespace: tunnel.namespace_name().into(),
            name: tunnel.name_any(),
            id: tunnel.id().to_string(),
            url: status.url.clone(),
            hostnames: status.hostnames.iter().map(|hostname| hostname.name.clone()).collect(),
            target: tunnel.spec.target(),
            phase: phase.to_string(),
            reason: problem.map(|problem| problem.reason.clone()),
            message: problem.map(|problem| problem.message.clone()),
            access: Some(access(tunnel)),
            owner: tunnel.spec.owner.clone(),
            created_at: tunnel.created_at(),
            expires_at: status.expires_at,
            stopped_at: None,
        }
    }
}

/// The value of the ACCESS column.
fn access(tunnel: &Tunnel) -> &'static str {
    let (spec, status) = (&tunnel.spec, tunnel.status_or_empty());
    let has_exemption = spec.access.as_ref().is_some_and(|access| !access.exempt.is_empty());
    match spec.local.as_ref().and_then(|local| local.protection) {
        // Each Ingress or route has its own restrictions.
        _ if spec.router.is_some() => "per-route",
        // A hostname whose login is not yet in place is not served.
        _ if (status.protected || spec.access.is_some()) && !has_exemption => "login",
        Some(Protection::Password) => "password",
        Some(Protection::Addresses) => "addresses",
        Some(Protection::Partial) => "partly-public",
        None if has_exemption || status.uses_access => "partly-public",
        None => "public",
    }
}

impl From<Summary> for Row {
    fn from(tunnel: Summary) -> Self {
        let has_failed = tunnel.status == Status::Failed;
        Self {
            url: Some(tunnel.url()),
            namespace: tunnel.namespace,
            name: tunnel.name,
            id: tunnel.id,
            hostnames: tunnel.hostname.parse().into_iter().collect(),
            target: tunnel.target,
            phase: "Stopped".into(),
            reason: if has_failed { Some("failed".into()) } else { tunnel.stop_reason },
            message: tunnel.last_error,
            access: None,
            owner: tunnel.owner,
            created_at: tunnel.created_at,
            expires_at: None,
            stopped_at: tunnel.stopped_at,
        }
    }
}

fn table(rows: &[Row], with_namespace: bool, now: DateTime<Utc>) -> String {
    let first_column = if with_namespace { 0 } else { 1 };
    let cells = |row: &Row| {
        let or_dash = |value: &Option<String>| value.clone().unwrap_or_else(|| "-".into());
        let phase = row.phase.clone();
        let status = match &row.reason {
            Some(reason) if *reason != phase => format!("{phase} ({reason})"),
            _ => phase,
        };
        let age = text::span((now - row.created_at).to_std().unwrap_or_default());
        let all_cells = [
            row.namespace.clone(),
            row.name.clone(),
            or_dash(&row.url),
            row.target.clone(),
            status,
            or_dash(&row.owner),
            age,
            row.access.unwrap_or("-").into(),
        ];
        all_cells[first_column..].to_vec()
    };
    text::table(
        &["NAMESPACE", "NAME", "URL", "TARGET", "STATUS", "OWNER", "AGE", "ACCESS"][first_column..],
        rows.iter().map(cells),
    )
}
