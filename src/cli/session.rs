//! The shared state and events of one run of `up`, which the screen, the inspector and the telemetry upload read.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use k8s_openapi::api::core::v1::Secret;
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use super::{forwarding::Forward, traffic::Traffic};
use crate::resource::Tunnel;

/// How far a subscriber may fall behind before it loses the oldest events.
const EVENT_BACKLOG: usize = 256;

pub struct Session {
    /// The caller's name, which may change when their Kubernetes credentials are renewed.
    pub username: watch::Sender<String>,
    pub forwards: Vec<Forward>,
    /// None for a Service, whose traffic does not pass through this machine.
    pub traffic: Option<Arc<Traffic>>,
    pub inspector_url: Option<String>,
    /// After a lapsed lease this is None for a moment, and then a new Tunnel with the same URL.
    pub tunnel: watch::Sender<Option<Arc<Tunnel>>>,
    /// The Secret of `tunnel`, once cloudflared may start on this machine.
    pub secret: watch::Sender<Option<Arc<Secret>>>,
    /// The Cloudflare data centre that cloudflared last connected to.
    pub region: watch::Sender<Option<String>>,
    pub link: watch::Sender<ConnectionState>,
    /// Cancel it to end the session as Ctrl-C does.
    pub quit: CancellationToken,
    events: broadcast::Sender<Event>,
}

/// Whether the public URL serves requests.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ConnectionState {
    #[default]
    Connecting,
    Online,
    Reconnecting,
    Closing,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Progress(String),
    Warning(String),
    /// This Tunnel's URL serves requests, for the first time or again.
    Online(Arc<Tunnel>),
    /// An app has been found down, or up again.
    App {
        is_up: bool,
        message: String,
    },
    /// A line of cloudflared's log.
    Log(String),
    /// The last event of a session that ends well.
    Stopped(ExitReason),
}

/// Why a session ended without an error.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ExitReason {
    Interrupted,
    Deleted,
    TtlExpired,
}

impl Session {
    pub fn new(
        username: String,
        forwards: Vec<Forward>,
        traffic: Option<Arc<Traffic>>,
        inspector_url: Option<String>,
    ) -> Self {
        Self {
            username: watch::Sender::new(username),
            forwards,
            traffic,
            inspector_url,
            tunnel: watch::Sender::default(),
            secret: watch::Sender::default(),
            region: watch::Sender::default(),
            link: watch::Sender::default(),
            quit: CancellationToken::new(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
        }
    }

    /// The forwards in display order: grouped by hostname, with the shortest path first.
    pub fn shown(&self) -> impl Iterator<Item = &Forward> {
        self.forwards.chunk_by(|a, b| a.site == b.site).flat_map(|site| site.iter().rev())
    }

    /// Where the requests for the Tunnel's own URL end up.
    pub fn target(&self) -> &str {
        self.shown().next().map_or("", |forward| &forward.target)
    }

    /// Records whether the app at `forwards[index]` is up, and announces a change.
    pub fn set_listening(&self, index: usize, is_up: bool) {
        let forward = &self.forwards[index];
        let was_up = !forward.is_down.swap(!is_up, Relaxed);
        if was_up != is_up {
            let message = match is_up {
                true => format!("The app on {} is up", forward.place()),
                false => format!("Nothing listens on {}. The tunnel waits for it", forward.place()),
            };
            self.tell(Event::App { is_up, message });
        }
    }

    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    /// Sends `event` to every subscriber.
    pub fn tell(&self, event: Event) {
        // An error only means that no one is listening.
        let _ = self.events.send(event);
    }

    pub fn progress(&self, message: impl Into<String>) {
        self.tell(Event::Progress(message.into()));
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.tell(Event::Warning(message.into()));
    }

    /// Notes whether the URL serves requests, and announces the URL when it comes online.
    pub fn set_online(&self, online: bool) {
        let link = *self.link.borrow();
        match (link, online) {
            (ConnectionState::Connecting | ConnectionState::Reconnecting, true) => {
                self.link.send_replace(ConnectionState::Online);
                if let Some(tunnel) = self.tunnel.borrow().clone() {
                    self.tell(Event::Online(tunnel));
                }
            }
            (ConnectionState::Online, false) => {
                self.link.send_replace(ConnectionState::Reconnecting);
            }
            _ => {}
        }
    }
}
