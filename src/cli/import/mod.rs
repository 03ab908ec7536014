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

use self::{config::Config, routes::Site};
use super::{
    cluster::{Connection, label},
    document,
    text::{self, printable},
};
use crate::{
    resource::{Route, Tunnel, TunnelSpec, is_label},
    wire,
};

/// The most that Cloudflare takes, and that a ConfigMap holds.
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
    let sites = routes::sites(&config, connection.namespace.as_ref().or(config.namespace.as_ref()), &mut notes);
    notes.iter().for_each(|note| text::note(&format!("warning: {note}")));
    ensure!(!sites.is_empty(), "no hostname in {} can be served by a Tunnel", args.file.display());

    let id = config.tunnel.as_deref().and_then(|tunnel| uuid::Uuid::try_parse(tunnel).ok());
    let of_file = config.tunnel.as_deref().filter(|name| id.is_none() && is_label(name));
    let tunnels = tunnels(args.name.as_deref().or(of_file).unwrap_or("imported"), &connection.class, sites);
    let mut stdout = io::stdout();
    notes.iter().try_for_each(|note| writeln!(stdout, "# {}", printable(note)))?;
    for tunnel in &tunnels {
        write!(stdout, "---\n{}", manifest(tunnel)?)?;
    }

    let namespaces: BTreeSet<&str> =
        tunnels.iter().map(|it| it.metadata.namespace.as_deref().unwrap_or("NAMESPACE")).collect();
    let (id, namespaces) = (id.map_or("TUNNEL_ID".into(), |id| id.to_string()), Vec::from_iter(namespaces).join(", "));
    text::note("To move the names with no downtime, an admin adds this to the operator's chart values:");
    text::note(&format!("  handOver: [{{pointingAt: {id}, namespaces: [{namespaces}]}}]"));
    Ok(())
}

fn read(file: &Path) -> Result<Config> {
    let source: Box<dyn Read> = if file == "-" { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    Config::parse(&wire::text(&document::read_within(MAX_BYTES, source)?)?)
}

/// One for each namespace, and more where the routes do not fit.
fn tunnels(name: &str, class: &str, sites: Vec<Site>) -> Vec<Tunnel> {
    let mut groups: BTreeMap<Option<String>, Vec<Vec<Route>>> = BTreeMap::new();
    for Site { namespace, routes } in sites {
        let parts = groups.entry(namespace).or_default();
        match parts.last_mut().filter(|part| part.len() + routes.len() <= TunnelSpec::MAX_ROUTES) {
            Some(part) => part.extend(routes),
            None => parts.push(routes),
        }
    }
    let mut tunnels = Vec::new();
    for (namespace, parts) in groups {
        for (routes, number) in parts.into_iter().zip(1..) {
            let name = if number == 1 { name.into() } else { format!("{name:.56}-{number}") };
            let mut tunnel =
                Tunnel::new(&name, TunnelSpec { routes, class_name: class.into(), ..TunnelSpec::default() });
            tunnel.metadata.namespace = namespace.clone();
            tunnels.push(tunnel);
        }
    }
    tunnels
}

fn manifest(tunnel: &Tunnel) -> Result<String> {
    Ok(serde_saphyr::to_string(tunnel)?.replace("  className: default\n", ""))
}
