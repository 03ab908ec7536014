//! Draws the dashboard on the whole terminal, and obeys its keys.

use std::{io, time::Duration};

use crossterm::event::{self, Event as Input, KeyCode, KeyEvent, KeyModifiers};
use ratatui::{Terminal, backend::CrosstermBackend};

use super::{Dashboard, Feed};
use crate::cli::{
    session::{ConnectionState, Session},
    terminal::{Loan, Takeover, is_quit},
};

const FRAME_INTERVAL: Duration = Duration::from_millis(200);

/// Draws until the session starts to close. It pauses while a credential helper borrows the terminal (a [`Loan`]).
pub fn run(mut dashboard: Dashboard, feed: &mut Feed, session: &Session) -> io::Result<()> {
    while is_open(session) {
        match Takeover::begin()? {
            Some(_restore) => draw(&mut dashboard, feed, session)?,
            None => std::thread::sleep(FRAME_INTERVAL),
        }
    }
    Ok(())
}

fn is_open(session: &Session) -> bool {
    !session.quit.is_cancelled() && *session.link.borrow() != ConnectionState::Closing
}

fn draw(dashboard: &mut Dashboard, feed: &mut Feed, session: &Session) -> io::Result<()> {
    let mut terminal = Terminal::new(CrosstermBackend::new(io::stdout()))?;
    while is_open(session) && !Loan::is_wanted() {
        for item in feed.drain() {
            dashboard.update(item);
        }
        terminal.draw(|frame| frame.render_widget(&*dashboard, frame.area()))?;

        // A resize ends the wait too, and the next draw fits the new size.
        if event::poll(FRAME_INTERVAL)? {
            match event::read()? {
                input if is_quit(&input) => session.quit.cancel(),
                Input::Key(KeyEvent { code: KeyCode::Char('l'), modifiers: KeyModifiers::CONTROL, .. }) => {
                    terminal.clear()?
                }
                _ => {}
            }
        }
    }
    Ok(())
}
