//! `up`: opens a tunnel, and keeps it open through whatever happens until the user ends it.

mod args;
mod command;
mod connector;
mod file;
mod lifecycle;
mod local;
mod lock_file;
mod options;
mod own_rules;
mod passwords;
mod readiness;
mod reclaim;
mod spec;
mod upload;
mod values;
mod variables;

use std::{collections::BTreeSet, convert::Infallible, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio_util::sync::CancellationToken;

pub use self::{
    args::{Args, describe_for_http, describe_for_stream},
    command::CommandFailed,
    options::Options,
};
use self::{lifecycle::Lifecycle, local::Local, options::ServiceOptions, spec::Environment, values::AllowedVisitor};
use super::{
    account::Account,
    cluster::Connection,
    forwarding::Forward,
    screen::Screen,
    session::{ConnectionState, Event, ExitReason, Session},
    signals::Signals,
    terminal, text,
};
use crate::resource::{Hostname, ServicePort};

pub async fn run(args: Args, options: Options, connection: &Connection) -> Result<()> {
    let find_cloudflared = || args.cloudflared.find().map_err(|missing| anyhow!("{missing}\n{}", missing.remedy()));
    let cloudflared = options.service.is_none().then(find_cloudflared).transpose()?;
    let account = Account::open(connection).await?;
    ensure!(
        options.service.is_none() || matches!(account, Account::Cluster(_)),
        "--service needs rights in the cluster, and a login gives none. If you have a kubeconfig, add --context NAME"
    );
    let username = account.username().await?;
    let local = if options.service.is_none() { Some(Local::bind(&options, &args).await?) } else { None };
    let base = if options.needs_base_domain() { Some(base_domain(&account).await?) } else { None };

    let spec = options.spec(&Environment {
        owner: &username,
        namespace: account.namespace(),
        class: account.class(),
        base_domain: base.as_ref(),
        proxy_ports: local.as_ref().map_or(&[], |local| &local.proxy_ports),
        is_remote: local.as_ref().is_some_and(Local::is_remote),
    });
    let session = Arc::new(match &local {
        Some(local) => local.session(&options, username),
        None => Session::new(username, service_forwards(&options, &spec.target()), None, None),
    });
    // Until here there was nothing to clean up, so a signal could simply end the process.
    let mut signals = Signals::catch()?;
    let screen = Screen::open(&session, args.output, args.verbose, !args.command.is_empty());
    let warnings = options.hosts.iter().flat_map(|host| &host.apps).filter_map(|app| app.guard.as_ref()?.warning());
    for warning in warnings.collect::<BTreeSet<String>>() {
        session.warn(text::capitalized(&warning));
    }
    if let Some(local) = local {
        local.serve(&session);
    }

    let lifecycle =
        Lifecycle { account: &account, session: &session, cloudflared: cloudflared.as_ref(), seed: &options.seed };
    let tunnel_ended = CancellationToken::new();
    let tunnel = async {
        let _ended = tunnel_ended.clone().drop_guard();
        lifecycle.run(spec).await
    };
    let (outcome, command_result) = tokio::select! {
        both = async { tokio::join!(tunnel, command::run(&args.command, &session, &tunnel_ended)) } => both,
        outcome = handle_signals(&mut signals, &session) => (outcome, Ok(())),
        never = async { warn_of_outsiders(&options, &account, &session).await; pass_on_remarks(&session).await } => match never {},
    };
    session.link.send_replace(ConnectionState::Closing);
    let outcome = outcome.map(|exit_reason| session.tell(Event::Stopped(exit_reason)));
    screen.close().await;
    outcome?;
    Ok(command_result?)
}

/// Without a login method for outsiders, a visitor would be offered only the company's own method.
async fn warn_of_outsiders(options: &Options, account: &Account, session: &Session) {
    let own_domain = session.username.borrow().rsplit_once('@').map(|(_, domain)| domain.to_lowercase());
    let is_outsider = |visitor: &&AllowedVisitor| Some(visitor.domain()) != own_domain.as_deref();
    let outsiders: Vec<String> =
        options.tunnel.allow.iter().filter(is_outsider).map(AllowedVisitor::to_string).collect();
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

fn service_forwards(options: &Options, target: &str) -> Vec<Forward> {
    let (Some(ServiceOptions { target: service, .. }), Some(host)) = (&options.service, options.hosts.first()) else {
        return Vec::new();
    };
    vec![Forward {
        port: if let Some(ServicePort::Number(port)) = service.port { Some(port) } else { None },
        ..Forward::new(host.name.clone(), target.into(), service.scheme.unwrap_or_default())
    }]
}

async fn base_domain(account: &Account) -> Result<Hostname> {
    let report = account.report().await?;
    Ok(report.context("the operator has not said what its domain is: see `kubectl tunnel doctor`")?.base_domain)
}

async fn pass_on_remarks(session: &Session) -> Infallible {
    let mut notices = terminal::notices();
    loop {
        // An error only means that some were lost.
        if let Ok(notice) = notices.recv().await {
            session.warn(notice);
        }
    }
}

/// The first signal ends the session in good order. The next cuts that short.
async fn handle_signals(signals: &mut Signals, session: &Session) -> Result<ExitReason> {
    session.quit.run_until_cancelled(signals.next()).await;
    session.quit.cancel();
    signals.next().await;
    bail!("interrupted again before the cleanup was done; the tunnel ends with its lease at the latest")
}
