//! Takes over the terminal, lends it to a credential helper, and gives it back.

use std::{
    io::{self, IsTerminal},
    os::fd::AsFd,
    sync::LazyLock,
};

use crossterm::{
    cursor,
    event::{Event, KeyCode, KeyModifiers},
    execute,
    terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode},
};
use tokio::sync::{broadcast, watch};

use super::text;

const REMARK_BACKLOG: usize = 64;

// A process has one terminal, so the claims on it are global.
static CLAIMS: LazyLock<watch::Sender<Claims>> = LazyLock::new(watch::Sender::default);
static REMARKS: LazyLock<broadcast::Sender<String>> = LazyLock::new(|| broadcast::Sender::new(REMARK_BACKLOG));

#[derive(Default)]
struct Claims {
    /// A full-screen view has the terminal.
    takeover: bool,
    /// A credential helper has the terminal, or waits for it.
    loan: bool,
}

pub fn can_draw() -> bool {
    io::stdin().is_terminal()
        && is_in_foreground(io::stdout())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

pub fn can_ask() -> bool {
    is_in_foreground(io::stdin())
}

/// A background job that reads or takes over the terminal is suspended, heartbeats and all.
fn is_in_foreground(stream: impl AsFd) -> bool {
    rustix::termios::tcgetpgrp(stream).is_ok_and(|group| group == rustix::process::getpgrp())
}

/// In raw mode Ctrl-C is a key, not a signal.
pub fn is_quit(input: &Event) -> bool {
    let Event::Key(key) = input else { return false };
    matches!((key.code, key.modifiers), (KeyCode::Char('c'), KeyModifiers::CONTROL) | (KeyCode::Char('q'), _))
}

pub fn is_taken() -> bool {
    CLAIMS.borrow().takeover
}

/// Shows a line to the user: through the running command if it subscribes to [`notices`], and otherwise on stderr.
pub fn notify(line: &str) {
    if REMARKS.send(line.into()).is_err() {
        text::note(line);
    }
}

pub fn notices() -> broadcast::Receiver<String> {
    REMARKS.subscribe()
}

/// Holds the terminal in raw mode on the alternate screen. Dropping this restores it, after an error or a panic too.
pub struct Takeover;

impl Takeover {
    /// None while there is a [`Loan`].
    pub fn begin() -> io::Result<Option<Self>> {
        let claim = |claims: &mut Claims| {
            claims.takeover = !claims.loan;
            claims.takeover
        };
        if !CLAIMS.send_if_modified(claim) {
            return Ok(None);
        }
        // Made first, so that an error below restores the terminal.
        let takeover = Self;
        enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen)?;
        Ok(Some(takeover))
    }
}

impl Drop for Takeover {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
        let _ = disable_raw_mode();
        CLAIMS.send_modify(|claims| claims.takeover = false);
    }
}

/// Lends the ordinary screen and keyboard to another program. A [`Takeover`] must end when a loan is wanted.
pub struct Loan;

impl Loan {
    /// Waits until any [`Takeover`] has ended.
    pub async fn ask() -> Self {
        CLAIMS.send_modify(|claims| claims.loan = true);
        let loan = Self;
        let _ = CLAIMS.subscribe().wait_for(|claims| !claims.takeover).await;
        loan
    }

    pub fn is_wanted() -> bool {
        CLAIMS.borrow().loan
    }

    pub async fn until_wanted_is(wanted: bool) {
        let _ = CLAIMS.subscribe().wait_for(|claims| claims.loan == wanted).await;
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        CLAIMS.send_modify(|claims| claims.loan = false);
    }
}
