//! `keepalive`: holds the lease of a Tunnel that something else created.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;

use super::{
    account::Account,
    find::find,
    heartbeat::HeartbeatSender,
    lease::{Ending, Lease, LeaseEvent},
    signals::Signals,
    text::note,
};

#[derive(clap::Args)]
pub struct Args {
    /// A name, namespace/name, slug, hostname, URL or id
    tunnel: String,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let mut signals = Signals::catch()?;
    tokio::select! {
        outcome = hold(account, &args.tunnel) => outcome,
        () = signals.next() => {
            note("Let go. The tunnel ends when its lease lapses, unless something else renews it.");
            Ok(())
        }
    }
}

async fn hold(account: &Account, wanted: &str) -> Result<()> {
    let tunnel = find(account, wanted).await?;
    let name = tunnel.name_any();
    ensure!(tunnel.spec.is_leased(), "{name} has no lease to hold: it stays until it is deleted");

    // A job that may not renew this lease should fail now, not when the tunnel has gone.
    if let Err(error) = HeartbeatSender::new(account).send(&tunnel, Duration::MAX).await
        && !error.is_transient()
    {
        bail!("cannot renew the lease of {name}: {error}");
    }
    note(&format!("Holding the lease of {name}. Ctrl-C lets go."));

    let ending = Lease::new(account, tunnel).hold(|event| match event {
        LeaseEvent::Changed(_) => {}
        LeaseEvent::Heartbeat(notice) => note(&notice.to_string()),
    });
    match ending.await? {
        Ending::Lapsed => bail!("the lease of {name} lapsed before a heartbeat got through"),
        Ending::Stopped => note(&format!("{name} was stopped.")),
        Ending::Expired => note(&format!("{name} reached its time limit.")),
    }
    Ok(())
}
