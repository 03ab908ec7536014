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
        session::{ConnectionState, Event, Session},
        text,
    },
    resource::{ConditionType, Tunnel, secret_key},
};

/// The Role that lets the owner read the Secret needs a moment to take effect.
const SECRET_TIMEOUT: Duration = Duration::from_secs(15);
const SECRET_RETRY: Duration = Duration::from_millis(50);
/// How often to say that cloudflared is still not connected.
const REMINDER_INTERVAL: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A cloudflared that exits this often without ever having served is not restarted.
const MAX_FALSE_STARTS: u32 = 3;

pub struct Connector<'a> {
    program: &'a Cloudflared,
    account: &'a Account,
    session: &'a Session,
    /// Kept here so that cloudflared can be stopped gracefully after `run` is cancelled.
    process: Option<Process>,
}

/// Why one run of cloudflared is over.
enum RunEnd {
    Exit,
    NewToken(SecretString),
    /// Cloudflare has sent no rules yet, and the local rules no longer match the Tunnel.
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

    /// Restarts cloudflared with backoff when it exits, and at once when its token or local rules change.
    async fn supervise(&mut self) -> Result<Infallible> {
        let session = self.session;
        let mut token = next_token(session, None).await?;
        let mut pause = FIRST_PAUSE;
        let mut exits = 0;
        // Whether the hostname is known to resolve in DNS.
        let mut has_resolved = false;
        session.progress("Connecting to Cloudflare");
        loop {
            let rules = session.tunnel.borrow().as_deref().and_then(own_rules::for_tunnel);
            // If the file cannot be written, cloudflared waits for Cloudflare's rules.
            let file = rules.as_deref().and_then(|rules| own_rules::temp_file(rules).ok());
            let (started, mut log) = (Instant::now(), Log::new(file.is_some()));
            let process = Process::start(self.program, &token, file);
            let process = process.with_context(|| format!("cannot run {}", self.program.path().display()))?;
            let end = tokio::select! {
                end = follow_process(self.process.insert(process), &mut log, session, rules, &mut has_resolved) => end,
                renewed = next_token(session, Some(&token)) => RunEnd::NewToken(renewed?),
            };
            session.set_online(false);
            let status = match self.process.take() {
                Some(process) => process.stop().await,
                None => None,
            };
            match end {
                RunEnd::NewToken(renewed) => {
                    session.progress("The tunnel has a new token. Restarting cloudflared");
                    token = renewed;
                    has_resolved = false;
                    continue;
                }
                RunEnd::NewRules => {
                    session.progress("The tunnel has changed. Restarting cloudflared");
                    continue;
                }
                RunEnd::Exit => {}
            }

            let status = status.map_or("no exit status".into(), |status| status.to_string());
            exits += 1;
            if exits >= MAX_FALSE_STARTS && *session.link.borrow() == ConnectionState::Connecting {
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

/// Tells the session of cloudflared's log lines, and of whether visitors can reach the URL.
/// `rules` are the local rules that cloudflared started with.
async fn follow_process(
    process: &mut Process,
    log: &mut Log,
    session: &Session,
    rules: Option<String>,
    has_resolved: &mut bool,
) -> RunEnd {
    let (mut reminder, mut tunnels) = (pin!(sleep(REMINDER_INTERVAL)), session.tunnel.subscribe());
    loop {
        if let Some(tunnel) = tunnels.borrow_and_update().as_deref() {
            if !log.has_cloudflares_rules() && own_rules::for_tunnel(tunnel) != rules {
                return RunEnd::NewRules;
            }
            *has_resolved |=
                tunnel.status_or_empty().is_true(ConditionType::Ready) || tunnel.status_or_empty().is_reachable();
        }
        // A URL that is tried before it resolves is cached as missing by resolvers.
        session.set_online(*has_resolved && log.is_serving());
        tokio::select! {
            line = process.line() => {
                let Some(line) = line else { return RunEnd::Exit };
                let was_serving = log.is_serving();
                log.read(&line);
                session.tell(Event::Log(line));
                if let Some(region) = log.region()
                    && session.region.borrow().as_deref() != Some(region)
                {
                    session.region.send_replace(Some(region.into()));
                }
                if was_serving && !log.is_serving() {
                    reminder.set(sleep(REMINDER_INTERVAL));
                }
            }
            Ok(()) = tunnels.changed(), if !log.has_cloudflares_rules() || !*has_resolved => {}
            () = &mut reminder, if !log.is_serving() => {
                let why = log.last_error().unwrap_or("--verbose shows its log");
                session.warn(format!("cloudflared is not connected to Cloudflare: {why}"));
                reminder.set(sleep(REMINDER_INTERVAL));
            }
        }
    }
}

/// Waits for a token that is not `current`.
async fn next_token(session: &Session, current: Option<&SecretString>) -> Result<SecretString> {
    let mut secrets = session.secret.subscribe();
    loop {
        let token = secrets.borrow_and_update().as_deref().and_then(read_token);
        match token {
            Some(token) if current.map(ExposeSecret::expose_secret) != Some(token.expose_secret()) => return Ok(token),
            _ => secrets.changed().await?,
        }
    }
}

fn read_token(secret: &Secret) -> Option<SecretString> {
    secret_key::read(secret, secret_key::TOKEN).map(SecretString::from)
}

fn may_connect(tunnel: &Tunnel) -> bool {
    tunnel.status_or_empty().is_true(ConditionType::Ready) || own_rules::for_tunnel(tunnel).is_some()
}

/// Reads the Secret whenever the Tunnel changes, which is at least every heartbeat: the owner may
/// get the Secret, but not watch it.
async fn follow_secret(account: &Account, session: &Session) -> Result<Infallible> {
    let (mut first_try, mut tunnels) = (None, session.tunnel.subscribe());
    loop {
        let tunnel = tunnels.borrow_and_update().clone();
        if let Some(tunnel) =
            tunnel.filter(|tunnel| may_connect(tunnel) && tunnel.status_or_empty().secret_name.is_some())
        {
            let began = *first_try.get_or_insert_with(Instant::now);
            match account.secret(&tunnel).await {
                Ok(secret) if session.secret.borrow().as_deref() == Some(&secret) => {}
                Ok(secret) => {
                    session.secret.send_replace(Some(Arc::new(secret)));
                }
                // The token in hand is the best guess until the next try.
                Err(_) if session.secret.borrow().is_some() => {}
                Err(error) if error.is_transient() => {}
                Err(_) if account.other_username(&tunnel).await.is_some() => {
                    session.warn("Your username changed before the tunnel's token was read. Starting again when its lease lapses");
                    return pending().await;
                }
                Err(_) if began.elapsed() < SECRET_TIMEOUT => {
                    sleep(SECRET_RETRY).await;
                    continue;
                }
                Err(error) => bail!("cannot read the tunnel's token: {error}"),
            }
        }
        tunnels.changed().await?;
    }
}
