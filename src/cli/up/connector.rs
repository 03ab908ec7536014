//! Keeps cloudflared running, with the Tunnel's current token.

use std::{convert::Infallible, future::pending, pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::Secret;
use secrecy::{ExposeSecret, SecretString};
use tokio::time::{Instant, sleep};

use super::own_rules;
use crate::{
    cli::{
        account::Account,
        cloudflared::{Cloudflared, Log, Process},
        session::{Event, Link, Session},
        text,
    },
    resource::{ConditionType, Tunnel, secret_key},
};

/// The Role that lets the owner read the Secret can take a moment to count.
const SECRET_PATIENCE: Duration = Duration::from_secs(15);
const SECRET_RETRY: Duration = Duration::from_millis(50);
/// How often to say that cloudflared is still not connected.
const REMINDER: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A cloudflared that exits this often without ever having served is not going to.
const MAX_FALSE_STARTS: u32 = 3;

pub struct Connector<'a> {
    program: &'a Cloudflared,
    account: &'a Account,
    session: &'a Session,
    /// Kept here so that it can be stopped gracefully after `run` is cancelled.
    process: Option<Process>,
}

/// Why one run of cloudflared is over.
enum End {
    Exit,
    NewToken(SecretString),
    /// Cloudflare has sent it no rules, and its own are no longer those that the Tunnel allows.
    NewRules,
}

impl<'a> Connector<'a> {
    pub fn new(program: &'a Cloudflared, account: &'a Account, session: &'a Session) -> Self {
        Self { program, account, session, process: None }
    }

    pub async fn run(&mut self) -> Result<Infallible> {
        tokio::select! {
            failure = follow_secret(self.account, self.session) => failure,
            failure = self.supervise() => failure,
        }
    }

    pub async fn stop(self) {
        if let Some(process) = self.process {
            process.stop().await;
        }
    }

    async fn supervise(&mut self) -> Result<Infallible> {
        let session = self.session;
        let mut token = other_token(session, None).await?;
        let (mut pause, mut exits, mut has_resolved) = (FIRST_PAUSE, 0, false);
        session.progress("Connecting to Cloudflare");
        loop {
            let rules = session.tunnel.borrow().as_deref().and_then(own_rules::of);
            // With no room for the file, it waits for Cloudflare's rules.
            let file = rules.as_deref().and_then(|rules| own_rules::file(rules).ok());
            let (started, mut log) = (Instant::now(), Log::new(file.is_some()));
            let process = Process::start(self.program, &token, file);
            let process = process.with_context(|| format!("cannot run {}", self.program.path().display()))?;
            let end = tokio::select! {
                end = follow(self.process.insert(process), &mut log, session, rules, &mut has_resolved) => end,
                renewed = other_token(session, Some(&token)) => End::NewToken(renewed?),
            };
            session.set_online(false);
            let status = match self.process.take() {
                Some(process) => process.stop().await,
                None => None,
            };
            match end {
                End::NewToken(renewed) => {
                    session.progress("The tunnel has a new token. Restarting cloudflared");
                    (token, has_resolved) = (renewed, false);
                    continue;
                }
                End::NewRules => {
                    session.progress("The tunnel has changed. Restarting cloudflared");
                    continue;
                }
                End::Exit => {}
            }

            let status = status.map_or("no exit status".into(), |status| status.to_string());
            exits += 1;
            if exits >= MAX_FALSE_STARTS && *session.link.borrow() == Link::Connecting {
                bail!("cloudflared does not start ({status}). Its last words:\n{}", log.tail());
            }
            if started.elapsed() > LONGEST_PAUSE {
                pause = FIRST_PAUSE;
            }
            session.warn(format!("cloudflared ended ({status}). Restarting it in {}", text::span(pause)));
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

/// Passes on what cloudflared says, and whether visitors reach it. `rules` are those that it started with.
async fn follow(
    process: &mut Process,
    log: &mut Log,
    session: &Session,
    rules: Option<String>,
    has_resolved: &mut bool,
) -> End {
    let (mut reminder, mut tunnels) = (pin!(sleep(REMINDER)), session.tunnel.subscribe());
    loop {
        if let Some(tunnel) = tunnels.borrow_and_update().as_deref() {
            if !log.has_cloudflares_rules() && own_rules::of(tunnel) != rules {
                return End::NewRules;
            }
            *has_resolved |= tunnel.state().is_true(ConditionType::Ready) || tunnel.state().is_reachable();
        }
        // A URL that is tried before it resolves is remembered as missing.
        session.set_online(*has_resolved && log.is_serving());
        tokio::select! {
            line = process.line() => {
                let (Some(line), was_serving) = (line, log.is_serving()) else { return End::Exit };
                log.read(&line);
                session.tell(Event::Log(line));
                if let Some(region) = log.region().filter(|&region| session.region.borrow().as_deref() != Some(region)) {
                    session.region.send_replace(Some(region.into()));
                }
                if was_serving && !log.is_serving() {
                    reminder.set(sleep(REMINDER));
                }
            }
            Ok(()) = tunnels.changed(), if !log.has_cloudflares_rules() || !*has_resolved => {}
            () = &mut reminder, if !log.is_serving() => {
                let why = log.last_error().unwrap_or("--verbose shows its log");
                session.warn(format!("cloudflared is not connected to Cloudflare: {why}"));
                reminder.set(sleep(REMINDER));
            }
        }
    }
}

/// Waits for a token that is not `current`.
async fn other_token(session: &Session, current: Option<&SecretString>) -> Result<SecretString> {
    let mut secrets = session.secret.subscribe();
    loop {
        let token = secrets.borrow_and_update().as_deref().and_then(token);
        match token {
            Some(token) if current.map(ExposeSecret::expose_secret) != Some(token.expose_secret()) => return Ok(token),
            _ => secrets.changed().await?,
        }
    }
}

fn token(secret: &Secret) -> Option<SecretString> {
    secret_key::read(secret, secret_key::TOKEN).map(SecretString::from)
}

fn may_connect(tunnel: &Tunnel) -> bool {
    tunnel.state().is_true(ConditionType::Ready) || own_rules::of(tunnel).is_some()
}

/// Reads the Secret whenever the Tunnel changes, which is at least every heartbeat: its owner may
/// get it, but not watch it.
async fn follow_secret(account: &Account, session: &Session) -> Result<Infallible> {
    let (mut first_try, mut tunnels) = (None, session.tunnel.subscribe());
    loop {
        let tunnel = tunnels.borrow_and_update().clone();
        if let Some(tunnel) = tunnel.filter(|tunnel| may_connect(tunnel) && tunnel.state().secret_name.is_some()) {
            let began = *first_try.get_or_insert_with(Instant::now);
            match account.secret(&tunnel).await {
                Ok(secret) if session.secret.borrow().as_deref() == Some(&secret) => {}
                Ok(secret) => _ = session.secret.send_replace(Some(Arc::new(secret))),
                // The token in hand is the best guess until the next try.
                Err(_) if session.secret.borrow().is_some() => {}
                Err(error) if error.is_passing() => {}
                Err(_) if account.other_username(&tunnel).await.is_some() => {
                    session.warn("Your username changed before the tunnel's token was read. Starting again when its lease lapses");
                    return pending().await;
                }
                Err(_) if began.elapsed() < SECRET_PATIENCE => {
                    sleep(SECRET_RETRY).await;
                    continue;
                }
                Err(error) => bail!("cannot read the tunnel's token: {error}"),
            }
        }
        tunnels.changed().await?;
    }
}
