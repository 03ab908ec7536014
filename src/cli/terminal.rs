//! Takes over the terminal, and gives it back.

use std::io::{self, IsTerminal};

use crossterm::{
    cursor,
    event::{Event, KeyCode, KeyModifiers},
    execute,
    terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode},
};

pub fn can_draw() -> bool {
    // A background job that takes over the terminal is suspended, heartbeats and all.
    let in_foreground = rustix::termios::tcgetpgrp(io::stdout()).is_ok_and(|group| group == rustix::process::getpgrp());
    io::stdin().is_terminal() && in_foreground && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// In raw mode Ctrl-C is a key, not a signal.
pub fn is_quit(input: &Event) -> bool {
    let Event::Key(key) = input else { return false };
    matches!((key.code, key.modifiers), (KeyCode::Char('c'), KeyModifiers::CONTROL) | (KeyCode::Char('q'), _))
}

/// Restores the terminal when dropped, so after an error or a panic too.
pub struct Takeover;

impl Takeover {
    pub fn begin() -> io::Result<Self> {
        enable_raw_mode()?;
        let takeover = Self;
        execute!(io::stdout(), EnterAlternateScreen)?;
        Ok(takeover)
    }
}

impl Drop for Takeover {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
        let _ = disable_raw_mode();
    }
}
