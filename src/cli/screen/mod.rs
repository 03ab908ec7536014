//! The output of `kubectl tunnel up`: lines, or lines until the tunnel is online and then a dashboard.
//!
//! It runs on its own thread, so that a stalled terminal or a full pipe never holds up a request
//! or a heartbeat.

mod dashboard;
mod facts;
mod fullscreen;
mod lines;

use std::{
    io::{self, Write},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::broadcast::{Receiver, error::TryRecvError},
    task::{JoinHandle, spawn_blocking},
    time::timeout,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::{dashboard::Dashboard, lines::Lines};
use super::{
    session::{Event, Session},
    terminal::can_draw,
    traffic::FinishedRequest,
};
use crate::resource::{Access, Tunnel};

/// How often lines are written. Waking for each request would slow the proxy down.
const LINE_INTERVAL: Duration = Duration::from_millis(25);
/// How long the exit waits for a reader that has stopped reading.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Output {
    /// Live statistics and requests, on the whole terminal
    Dashboard,
    /// The URL, then a line for each request; progress goes to stderr
    Plain,
    /// One JSON object for each event
    Json,
}

pub struct Screen {
    thread: JoinHandle<()>,
    /// Dropping this tells the thread to finish.
    stop: DropGuard,
}

impl Screen {
    /// `has_command` says that `up` also runs the user's command, which then keeps the terminal and stdout.
    pub fn open(session: &Arc<Session>, output: Option<Output>, verbose: bool, has_command: bool) -> Self {
        let output = match output {
            None | Some(Output::Dashboard) if can_draw() && !has_command => Output::Dashboard,
            Some(Output::Json) => Output::Json,
            _ => Output::Plain,
        };
        let requests = session.traffic.as_ref().map(|traffic| traffic.subscribe());
        let feed = Feed { events: session.events(), requests, verbose };
        let (session, closed) = (session.clone(), CancellationToken::new());
        Self {
            stop: closed.clone().drop_guard(),
            thread: spawn_blocking(move || {
                let stream: Box<dyn Write> = if has_command { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
                show(&session, feed, output, stream, &closed);
            }),
        }
    }

    /// Writes what is left, and gives the terminal back.
    pub async fn close(self) {
        drop(self.stop);
        let _ = timeout(FLUSH_TIMEOUT, self.thread).await;
    }
}

fn show(session: &Session, mut feed: Feed, output: Output, stream: Box<dyn Write>, closed: &CancellationToken) {
    let mut lines = Lines::new(session, output, stream);
    let mut dashboard = (output == Output::Dashboard).then(|| Dashboard::new(session, feed.verbose));
    loop {
        let is_last_round = closed.is_cancelled();
        let mut came_online = false;
        for item in feed.drain() {
            lines.write(&item);
            came_online |= matches!(item, FeedItem::Event(Event::Online(_)));
            if let Some(dashboard) = &mut dashboard {
                dashboard.update(item);
            }
        }
        lines.flush();
        if is_last_round {
            return;
        }
        if let Some(dashboard) = dashboard.take_if(|_| came_online)
            && let Err(error) = fullscreen::run(dashboard, &mut feed, session)
        {
            session.warn(format!("The dashboard failed, so here are plain lines: {error}"));
        }
        std::thread::sleep(LINE_INTERVAL);
    }
}

/// Who may log in, if the Tunnel is behind a login.
fn login_summary(tunnel: &Tunnel) -> Option<String> {
    let describe = |access: &Access| {
        let who = access.guests().collect::<Vec<String>>().join(", ");
        let exempt: Vec<&str> = access.exempt.iter().map(|exemption| exemption.path.as_str()).collect();
        if exempt.is_empty() { who } else { format!("{who}; no login for {}", exempt.join(" ")) }
    };
    tunnel
        .status_or_empty()
        .protected
        .then(|| tunnel.spec.access.as_ref().map_or("the admin's default policy".into(), describe))
}

/// One thing to show.
enum FeedItem {
    Event(Event),
    Request(FinishedRequest),
    /// This many requests finished faster than they could be shown.
    Skipped(u64),
}

/// The session's events and the proxy's finished requests, as one sequence.
struct Feed {
    events: Receiver<Event>,
    requests: Option<Receiver<FinishedRequest>>,
    verbose: bool,
}

impl Feed {
    /// All that has happened since the last call.
    fn drain(&mut self) -> Vec<FeedItem> {
        let events =
            take_queued(&mut self.events).flatten().filter(|event| self.verbose || !matches!(event, Event::Log(_)));
        let mut items: Vec<_> = events.map(FeedItem::Event).collect();
        // The Stopped event must be the last line, so it moves behind the requests.
        let stopped = items.pop_if(|item| matches!(item, FeedItem::Event(Event::Stopped(_))));
        if let Some(requests) = &mut self.requests {
            for received in take_queued(requests) {
                items.push(match received {
                    Ok(request) => FeedItem::Request(request),
                    Err(lost) => FeedItem::Skipped(lost),
                });
            }
        }
        items.extend(stopped);
        items
    }
}

/// Takes only what the channel holds now, so it ends however fast the channel fills.
/// An `Err` is the number of values that the channel has dropped.
fn take_queued<T: Clone>(channel: &mut Receiver<T>) -> impl Iterator<Item = Result<T, u64>> {
    (0..channel.len()).map_while(|_| match channel.try_recv() {
        Ok(value) => Some(Ok(value)),
        Err(TryRecvError::Lagged(lost)) => Some(Err(lost)),
        Err(TryRecvError::Empty | TryRecvError::Closed) => None,
    })
}
