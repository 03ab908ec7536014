//! `up`: opens a tunnel, and keeps it open through whatever happens until the user ends it.

mod args;
mod command;
mod connector;
mod file;
mod lifecycle;
mod local;
mod own_rules;
mod passwords;
mod presence;
mod readiness;
mod reclaim;
mod spec;
mod upload;
mod values;
mod variables;
mod wish;

use std::{collections::BTreeSet, convert::Infallible, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio_util::sync::CancellationToken;

pub use self::{
    args::{Args, describe_for_http, describe_for_stream},
    command::CommandFailed,
    wish::Wish,
};
use self::{lifecycle::Lifecycle, local::Local, spec::Whereabouts, values::Guest};
use super::{
    account::Account,
    cluster::Connection,
    forwarding::Forward,
    screen::Screen,
    session::{Event, Farewell, Link, Session},
    signals::Signals,
    terminal, text,
};
use crate::resource::{Hostname, ServicePort};

pub async fn run(args: Args, wish: Wish, connection: &Connection) -> Result<()> {
    let find_cloudflared = || args.cloudflared.find().map_err(|missing| anyhow!("{missing}\n{}", missing.remedy()));
    let cloudflared = wish.service.is_none().then(find_cloudflared).transpose()?;
    let account = Account::open(connection).await?;
    ensure!(
        wish.service.is_none() || matches!(account, Account::Cluster(_)),
        "--service needs rights in the cluster, and a login gives none. If you have a kubeconfig, add --context NAME"
    );
    let username = account.username().await?;
    let local = if wish.service.is_none() { Some(Local::bind(&wish, &args).await?) } else { None };
    let base = if wish.needs_base_domain() { Some(base_domain(&account).await?) } else { None };

    let spec = wish.spec(&Whereabouts {
        owner: &username,
        namespace: account.namespace(),
        class: account.class(),
        base: base.as_ref(),
        ports: local.as_ref().map_or(&[], |local| &local.ports),
        is_remote: local.as_ref().is_some_and(Local::is_remote),
    });
    let session = Arc::new(match &local {
        Some(local) => local.session(&wish, username),
        None => Session::new(username, of_service(&wish, &spec.target()), None, None),
    });
    // Until here there was nothing to clean up, so a signal could simply end the process.
    let mut signals = Signals::catch()?;
    let screen = Screen::open(&session, args.output, args.verbose, !args.command.is_empty());
    let doubts = wish.sites.iter().flat_map(|site| &site.apps).filter_map(|app| app.guard.as_ref()?.doubt());
    doubts.collect::<BTreeSet<String>>().iter().for_each(|doubt| session.warn(text::capitalized(doubt)));
    if let Some(local) = local {
        local.serve(&session);
    }

    let lifecycle =
        Lifecycle { account: &account, session: &session, cloudflared: cloudflared.as_ref(), seed: &wish.seed };
    let tunnel_ended = CancellationToken::new();
    let tunnel = async {
        let _ended = tunnel_ended.clone().drop_guard();
        lifecycle.run(spec).await
    };
    let (outcome, of_command) = tokio::select! {
        both = async { tokio::join!(tunnel, command::run(&args.command, &session, &tunnel_ended)) } => both,
        outcome = obey(&mut signals, &session) => (outcome, Ok(())),
        never = async { warn_of_guests(&wish, &account, &session).await; pass_on_remarks(&session).await } => match never {},
    };
    session.link.send_replace(Link::Closing);
    let outcome = outcome.map(|farewell| session.tell(Event::Stopped(farewell)));
    screen.close().await;
    outcome?;
    Ok(of_command?)
}

/// Without a login method for outsiders, a guest would be shown only the company's own.
async fn warn_of_guests(wish: &Wish, account: &Account, session: &Session) {
    let own_domain = session.username.borrow().rsplit_once('@').map(|(_, domain)| domain.to_lowercase());
    let is_outsider = |guest: &&Guest| Some(guest.domain()) != own_domain.as_deref();
    let outsiders: Vec<String> = wish.tunnel.allow.iter().filter(is_outsider).map(Guest::to_string).collect();
    if !outsiders.is_empty()
        && let Ok(Some(report)) = account.report().await
        && report.admits_guests == Some(false)
    {
        session.warn(format!(
            "Unless they have an account with your company, {} cannot log in: an admin must add One-time PIN to \
             Cloudflare's login methods. --basic-auth needs no account",
            outsiders.join(", ")
        ));
    }
}

fn of_service(wish: &Wish, target: &str) -> Vec<Forward> {
    let forwards = wish.service.iter().zip(&wish.sites).map(|((service, _), site)| Forward {
        port: if let Some(ServicePort::Number(port)) = service.port { Some(port) } else { None },
        ..Forward::new(site.name.clone(), target.into(), service.scheme.unwrap_or_default())
    });
    forwards.collect()
}

async fn base_domain(account: &Account) -> Result<Hostname> {
    let report = account.report().await?;
    Ok(report.context("the operator has not said what its domain is: see `kubectl tunnel doctor`")?.base_domain)
}

async fn pass_on_remarks(session: &Session) -> Infallible {
    let mut remarks = terminal::remarks();
    loop {
        // An error only means that some were lost.
        if let Ok(remark) = remarks.recv().await {
            session.warn(remark);
        }
    }
}

/// The first signal ends the session in good order. The next cuts that short.
async fn obey(signals: &mut Signals, session: &Session) -> Result<Farewell> {
    session.quit.run_until_cancelled(signals.next()).await;
    session.quit.cancel();
    signals.next().await;
    bail!("interrupted again before the cleanup was done; the tunnel ends with its lease at the latest")
}
