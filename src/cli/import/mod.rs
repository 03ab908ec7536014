//! `import`: turns a cloudflared configuration into Tunnels. It needs no cluster.
//!
//! A hostname is imported whole or not at all. With one rule missing, its requests would go to the
//! wrong Service, or past a rule that was there to refuse them.

mod config;
mod origin;
mod path;
mod routes;
mod service;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use self::{config::Config, routes::HostRoutes};
use super::{
    cluster::{Connection, label},
    document,
    text::{self, printable},
};
use crate::{
    resource::{Route, Tunnel, TunnelSpec, is_label},
    wire,
};

/// The largest configuration that Cloudflare accepts, and that a ConfigMap holds.
const MAX_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// cloudflared's config.yml, a ConfigMap that holds it, or - for standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// What to call the Tunnels [default: the tunnel's name in the file, or imported]
    #[arg(long, value_parser = label)]
    name: Option<String>,
}

pub fn run(args: &Args, connection: &Connection) -> Result<()> {
    let config = read(&args.file).with_context(|| format!("cannot import {}", args.file.display()))?;
    let mut notes = config.notes.clone();
    let hosts = routes::by_hostname(&config, connection.namespace.as_ref().or(config.namespace.as_ref()), &mut notes);
    for note in &notes {
        text::note(&format!("warning: {note}"));
    }
    ensure!(!hosts.is_empty(), "no hostname in {} can be served by a Tunnel", args.file.display());

    let id = config.tunnel.as_deref().and_then(|tunnel| uuid::Uuid::try_parse(tunnel).ok());
    let name_in_file = config.tunnel.as_deref().filter(|name| id.is_none() && is_label(name));
    let tunnels = tunnels(args.name.as_deref().or(name_in_file).unwrap_or("imported"), &connection.class, hosts);
    let mut stdout = io::stdout();
    for note in &notes {
        writeln!(stdout, "# {}", printable(note))?;
    }
    for tunnel in &tunnels {
        write!(stdout, "---\n{}", manifest(tunnel)?)?;
    }

    print_hand_over_advice(id, &tunnels);
    Ok(())
}

/// `id` is that of the Cloudflare tunnel which serves the hostnames now.
fn print_hand_over_advice(id: Option<uuid::Uuid>, tunnels: &[Tunnel]) {
    let namespaces: BTreeSet<&str> =
        tunnels.iter().map(|tunnel| tunnel.metadata.namespace.as_deref().unwrap_or("NAMESPACE")).collect();
    let namespaces = Vec::from_iter(namespaces).join(", ");
    let id = id.map_or("TUNNEL_ID".into(), |id| id.to_string());
    text::note("To move the names with no downtime, an admin adds this to the operator's chart values:");
    text::note(&format!("  handOver: [{{pointingAt: {id}, namespaces: [{namespaces}]}}]"));
}

fn read(file: &Path) -> Result<Config> {
    let source: Box<dyn Read> = if file == "-" { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    Config::parse(&wire::text(&document::read_within(MAX_BYTES, source)?)?)
}

/// One Tunnel for each namespace, and more where the routes do not fit. A hostname's routes are never split.
fn tunnels(name: &str, class: &str, hosts: Vec<HostRoutes>) -> Vec<Tunnel> {
    let mut by_namespace: BTreeMap<Option<String>, Vec<Vec<Route>>> = BTreeMap::new();
    for HostRoutes { namespace, routes } in hosts {
        let route_lists = by_namespace.entry(namespace).or_default();
        match route_lists.last_mut().filter(|list| list.len() + routes.len() <= TunnelSpec::MAX_ROUTES) {
            Some(list) => list.extend(routes),
            None => route_lists.push(routes),
        }
    }
    let mut tunnels = Vec::new();
    for (namespace, route_lists) in by_namespace {
        for (routes, number) in route_lists.into_iter().zip(1..) {
            let name = if number == 1 { name.into() } else { format!("{name:.56}-{number}") };
            let mut tunnel =
                Tunnel::new(&name, TunnelSpec { routes, class_name: class.into(), ..TunnelSpec::default() });
            tunnel.metadata.namespace = namespace.clone();
            tunnels.push(tunnel);
        }
    }
    tunnels
}

/// The Tunnel as YAML, without the class if that is the default.
fn manifest(tunnel: &Tunnel) -> Result<String> {
    Ok(serde_saphyr::to_string(tunnel)?.replace("  className: default\n", ""))
}
