//! `login` and `logout`, for people who have no kubeconfig. Cloudflare Access says who they are.

mod client;
mod saved;

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use chrono::Local;
use futures::future::join_all;
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};
use url::{Host, Url};

pub use self::{client::Login, saved::SavedLogin};
use super::{operator_api::OperatorApi, text};
use crate::wire::login::{Exchange, Poll, Progress, Refresh, Start, Started, Tokens, challenge_of};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// As long as the operator's link lasts.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Args {
    /// Where to log in, such as login.example.com. Your admin knows [default: where you last did]
    #[arg(value_parser = origin)]
    url: Option<Url>,
    /// Only print the link, to open on this machine or another
    #[arg(long, alias = "skip-browser-open")]
    no_browser: bool,
    /// Let only this person confirm the login
    #[arg(long, value_name = "ADDRESS")]
    email: Option<String>,
}

/// Tokens are sent there, so only a port on this machine may go without TLS.
fn origin(text: &str) -> Result<Url, &'static str> {
    let text = text.trim();
    let url = Url::parse(&if text.contains("://") { text.into() } else { format!("https://{text}") });
    let url = url.map_err(|_| "expected a hostname or a URL, such as login.example.com")?;
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        _ => url.host_str() == Some("localhost"),
    };
    if url.scheme() != "https" && !(url.scheme() == "http" && is_loopback) {
        return Err("a login needs https");
    }
    url.origin().ascii_serialization().parse().map_err(|_| "expected a hostname or a URL, such as login.example.com")
}

pub async fn login(args: Args) -> Result<()> {
    let last_url = || Some(SavedLogin::read().ok()??.url);
    let url = args.url.or_else(last_url).context("say where, as in `kubectl tunnel login login.example.com`")?;
    let operator = OperatorApi::at(&url)?;
    let code_verifier = URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>());
    let start = Start { email: args.email, code_challenge: challenge_of(&code_verifier) };
    let started = operator.post("/auth/slack/start", None, &start).await;
    let Started { authorize_url, state } = started.with_context(|| format!("cannot log in at {url}"))?;

    // The system would open any scheme, with whatever program has it.
    let link = Url::parse(&authorize_url).ok().filter(|link| link.scheme() == "https");
    let link = link.with_context(|| format!("{url} gave a link that is not https"))?;
    text::note("Confirm the login in your browser:");
    text::note(link.as_str());
    if !args.no_browser && io::stderr().is_terminal() {
        // Where there is no browser, the link is on the screen.
        open::that_detached(link.as_str()).ok();
    }

    let login_code = until_confirmed(&operator, Poll { state }).await?;
    let tokens: Tokens = operator.post("/auth/exchange", None, &Exchange { login_code, code_verifier }).await?;
    let saved = SavedLogin::new(url, tokens.refresh_token, SavedLogin::read().ok().flatten());
    saved.write()?;
    let login = Login::resume(saved).await?;
    let until = login.identity().expires_at.with_timezone(&Local).format("%b %-d %H:%M");
    writeln!(io::stdout(), "Logged in as {} until {until}", text::printable(&login.identity().email))?;
    text::note("Give a port a URL with `kubectl tunnel up 3000`.");
    Ok(())
}

async fn until_confirmed(operator: &OperatorApi, poll: Poll) -> Result<String> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        sleep(POLL_INTERVAL).await;
        match operator.post("/auth/slack/status", None, &poll).await {
            Ok(Progress::Authorized { login_code }) => return Ok(login_code),
            Ok(Progress::Expired) => bail!("the link expired before anyone confirmed it: log in again"),
            Ok(Progress::Pending) => {}
            Err(error) if error.is_transient() && Instant::now() < deadline => {}
            Err(error) => return Err(error.into()),
        }
        ensure!(Instant::now() < deadline + POLL_INTERVAL, "no one confirmed the login: log in again");
    }
}

/// The saved login goes whatever the operator says.
pub async fn logout() -> Result<()> {
    let saved = SavedLogin::read();
    SavedLogin::remove()?;
    let Ok(Some(saved)) = saved else {
        text::note("You are not logged in.");
        return Ok(());
    };
    let results = join_all(saved.with_replaced().into_iter().map(end_session)).await;
    results.into_iter().collect::<Result<()>>()?;
    Ok(writeln!(io::stdout(), "Logged out. The tunnels of that login are stopping")?)
}

async fn end_session(SavedLogin { url, refresh_token, .. }: SavedLogin) -> Result<()> {
    let ended = OperatorApi::at(&url)?.post::<IgnoredAny>("/auth/logout", None, &Refresh { refresh_token }).await;
    ended.map(drop).with_context(|| {
        format!("the login is gone from this machine, but its session and tunnels at {url} last until it expires")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_means_its_origin_and_needs_tls_beyond_this_machine() {
        for typed in ["Login.Example.com", " https://login.example.com/ ", "https://me:pw@login.example.com/login?a=1"]
        {
            assert_eq!(origin(typed).unwrap().as_str(), "https://login.example.com/");
        }
        assert_eq!(origin("http://127.0.0.1:8083").unwrap().as_str(), "http://127.0.0.1:8083/");
        for typed in ["http://login.example.com", "http://127.0.0.1.example.com", "ftp://localhost"] {
            assert_eq!(origin(typed), Err("a login needs https"), "{typed}");
        }
    }
}
