//! Takes over the terminal for the dashboard, and gives it back.

use std::{io, time::Duration};

use crossterm::{
    cursor,
    event::{self, Event as Input, KeyCode, KeyModifiers},
    execute,
    terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode},
};
use ratatui::{Terminal, backend::CrosstermBackend};

use super::{Dashboard, Feed};
use crate::cli::up::{Link, Session};

const FRAME: Duration = Duration::from_millis(200);

/// Draws until the session starts to close.
pub fn run(mut dashboard: Dashboard, feed: &mut Feed, session: &Session) -> io::Result<()> {
    let _restore = Takeover::begin()?;
    let mut terminal = Terminal::new(CrosstermBackend::new(io::stdout()))?;
    while !session.quit.is_cancelled() && *session.link.borrow() != Link::Closing {
        feed.drain().into_iter().for_each(|item| dashboard.take(item));
        terminal.draw(|frame| frame.render_widget(&dashboard, frame.area()))?;

        // A resize ends the wait too, and the next draw fits the new size.
        if event::poll(FRAME)?
            && let Input::Key(key) = event::read()?
        {
            match (key.code, key.modifiers) {
                // In raw mode Ctrl-C is a key, not a signal.
                (KeyCode::Char('c'), KeyModifiers::CONTROL) | (KeyCode::Char('q'), _) => session.quit.cancel(),
                (KeyCode::Char('l'), KeyModifiers::CONTROL) => terminal.clear()?,
                _ => {}
            }
        }
    }
    Ok(())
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
