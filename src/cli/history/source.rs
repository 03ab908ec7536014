//! Where `logs` reads from.
//!
//! After a lease lapses, `up` brings the same URL back with a new Tunnel. The URL's log is then that of them all.

use anyhow::Result;

use super::{History, reader::Reader};
use crate::{
    cli::find::hostname_in,
    resource::Hostname,
    wire::{Activity, Status, Summary},
};

pub struct Source<'a> {
    pub reader: &'a Reader<'a>,
    /// For messages.
    pub hostname: String,
    logs: Logs,
}

enum Logs {
    /// Whichever tunnel has the hostname. `tunnel_id` is None at another namespace's Gateway, and for a hostname other
    /// than a tunnel's first.
    OfHostname { tunnel_id: Option<String> },
    /// Oldest first, and never empty. With `only`, the requests to that hostname.
    OfTunnels { tunnels: Vec<Summary>, only: Option<Hostname> },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Liveness {
    Running,
    /// Its `up` may be asleep.
    Lapsed,
    Stopped,
}

impl<'a> Source<'a> {
    pub async fn find(history: &'a History<'a>, wanted: Option<&str>) -> Result<Self> {
        let found = history.find(wanted).await;
        let hostname = wanted.and_then(|wanted| hostname_in(wanted.trim())).filter(|it| !it.is_wildcard());
        let running = found.as_ref().ok().map(|(tunnel, _)| tunnel).filter(|tunnel| tunnel.stopped_at.is_none());
        // The log of a tunnel that has an owner is read by its id, which outlasts the tunnel.
        if let Some(hostname) = hostname.as_ref().filter(|_| running.is_none_or(|tunnel| tunnel.owner.is_none()))
            && let Some(reader) = history.reader_of(&format!("/requests?hostname={hostname}&limit=1")).await?
        {
            let logs = Logs::OfHostname { tunnel_id: running.map(|tunnel| tunnel.id.clone()) };
            return Ok(Self { reader, hostname: hostname.to_string(), logs });
        }

        let (tunnel, reader) = found?;
        let only = hostname.filter(|hostname| tunnel.serves(hostname.as_str()));
        let hostname = only.as_ref().map_or_else(|| tunnel.hostname.clone(), Hostname::to_string);
        let names_one_tunnel = wanted.is_some_and(|wanted| [&tunnel.id, &tunnel.name].contains(&&wanted.trim().into()));
        let tunnels = match tunnel.owner.is_some() && !names_one_tunnel {
            true => with_forerunners(tunnel, reader.get("/history").await?),
            false => vec![tunnel],
        };
        Ok(Self { reader, hostname, logs: Logs::OfTunnels { tunnels, only } })
    }

    /// Oldest first. Each ends where a parameter may follow.
    pub fn paths(&self) -> Vec<String> {
        match &self.logs {
            Logs::OfHostname { .. } => vec![format!("/requests?hostname={}&", self.hostname)],
            Logs::OfTunnels { tunnels, only } => {
                let filter = only.as_ref().map(|hostname| format!("hostname={hostname}&")).unwrap_or_default();
                tunnels.iter().map(|tunnel| format!("/tunnels/{}/requests?{filter}", tunnel.id)).collect()
            }
        }
    }

    /// Drops the tunnels whose logs have been read to their end.
    pub fn keep_only_last(&mut self) {
        if let Logs::OfTunnels { tunnels, .. } = &mut self.logs {
            tunnels.drain(..tunnels.len().saturating_sub(1));
        }
    }

    /// Takes up the Tunnel that has brought the URL back, if there is one.
    pub async fn liveness(&mut self) -> Result<Liveness> {
        let last_id = match &self.logs {
            Logs::OfHostname { tunnel_id } => tunnel_id.clone(),
            Logs::OfTunnels { tunnels, .. } => tunnels.last().map(|tunnel| tunnel.id.clone()),
        };
        let Some(last_id) = last_id else { return Ok(Liveness::Running) };
        let live: Vec<Activity> = self.reader.get("/activity").await?;
        if live.iter().any(|live| live.tunnel.id == last_id && live.tunnel.stop_reason.is_none()) {
            return Ok(Liveness::Running);
        }
        let Logs::OfTunnels { tunnels, .. } = &mut self.logs else { return Ok(Liveness::Stopped) };
        let history: Vec<Summary> = self.reader.get("/history").await?;
        let last = history.iter().find(|tunnel| tunnel.id == last_id);
        let Some(last) = last.filter(|last| last.has_stale_lease() && last.owner.is_some()) else {
            return Ok(Liveness::Stopped);
        };
        let Some(next) = history.iter().find(|next| follows(next, last)) else { return Ok(Liveness::Lapsed) };
        tunnels.push(next.clone());
        Ok(Liveness::Running)
    }
}

fn follows(next: &Summary, earlier: &Summary) -> bool {
    next.hostname == earlier.hostname && next.created_at > earlier.created_at && next.status != Status::Failed
}

/// `history` is oldest first.
fn with_forerunners(last: Summary, history: Vec<Summary>) -> Vec<Summary> {
    let earlier =
        history.into_iter().rev().filter(|earlier| follows(&last, earlier) && earlier.status != Status::Failed);
    let mut tunnels: Vec<Summary> = earlier.take_while(Summary::has_stale_lease).collect();
    tunnels.reverse();
    tunnels.push(last);
    tunnels
}
