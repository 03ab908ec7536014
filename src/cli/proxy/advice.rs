//! Recognises a dev server that does not work behind a tunnel as it is, and says once what to change.

use std::sync::{
    Arc, Once,
    atomic::{AtomicU8, Ordering::Relaxed},
};

use http::{
    HeaderMap, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE, ORIGIN},
    request::Parts,
};
use memchr::memmem;

use super::Proxy;
use crate::{
    cli::decode::decode_within,
    forward::{Body, tap},
};

/// How dev servers refuse an unknown Host header: Vite, Django (two), webpack and Angular, Rails, Flask, and ASP.NET.
const COMPLAINTS: [&str; 7] = [
    "Blocked request. This host",
    "DisallowedHost",
    "Origin checking failed",
    "Invalid Host header",
    "Blocked host",
    "is not trusted",
    "Invalid Hostname",
];
const SEARCHED_REFUSAL_BYTES: usize = 16 << 10;
/// A bundle names webpack's client with the address that the client will connect to.
const WEBPACK_CLIENT: &[u8] = b"webpack-dev-server/client/index.js?protocol=";
const SEARCHED_SCRIPTS: u8 = 8;
const SEARCHED_SCRIPT_BYTES: usize = 16 << 20;

/// Which warnings one app has had, and how many more of its scripts may be searched.
pub struct Advice {
    about_host: Once,
    about_webpack: Once,
    scripts_to_search: AtomicU8,
}

impl Default for Advice {
    fn default() -> Self {
        Self { about_host: Once::new(), about_webpack: Once::new(), scripts_to_search: SEARCHED_SCRIPTS.into() }
    }
}

/// Whether Next.js checks this request's Origin. Next.js serves its pages to any hostname, but refuses their requests
/// for its own files. It refuses a WebSocket by closing the connection, which the proxy reports as 502.
pub fn is_checked_by_next(request: &Parts) -> bool {
    ["/_next/", "/__nextjs"].iter().any(|start| request.uri.path().starts_with(start))
        && request.headers.contains_key(ORIGIN)
}

impl Proxy {
    /// Inspects a response of the app at `index`. The caller gets `is_checked_by_next` from [`is_checked_by_next`].
    pub(super) fn advise(
        self: &Arc<Self>,
        index: usize,
        is_checked_by_next: bool,
        response: Response<Body>,
    ) -> Response<Body> {
        let (app, status) = (self.app(index), response.status());
        let keeps_host = app.settings.changes.host.is_none() && !app.advice.about_host.is_completed();
        let is_refusal = matches!(status, StatusCode::FORBIDDEN | StatusCode::BAD_GATEWAY);
        if keeps_host && is_checked_by_next && is_refusal && !self.session.forwards[index].is_down() {
            self.advise_rewrite(index);
            response
        } else if keeps_host && matches!(status.as_u16(), 400 | 403 | 421) {
            self.search(response, SEARCHED_REFUSAL_BYTES, move |proxy, body| {
                if COMPLAINTS.iter().any(|complaint| memmem::find(body, complaint.as_bytes()).is_some()) {
                    proxy.advise_rewrite(index);
                }
            })
        } else if may_be_webpacks(response.headers()) && app.advice.may_search_script() {
            self.search(response, SEARCHED_SCRIPT_BYTES, move |proxy, script| {
                if connects_to_own_port(script) {
                    proxy.advise_webpack(index);
                }
            })
        } else {
            response
        }
    }

    /// Shows the start of a response to `look`, decoded, and on another thread.
    fn search(
        self: &Arc<Self>,
        response: Response<Body>,
        max_bytes: usize,
        look: impl FnOnce(&Self, &[u8]) + Send + Unpin + 'static,
    ) -> Response<Body> {
        let encoding = response.headers().get(CONTENT_ENCODING).and_then(|it| it.to_str().ok()).map(String::from);
        let (mut kept, mut waiting) = (Vec::new(), Some((self.clone(), encoding, look)));
        response.map(|body| {
            tap(body, move |seen| {
                let Some((data, has_ended)) = seen.ok().filter(|_| waiting.is_some()) else { return };
                kept.extend_from_slice(data);
                if let Some((proxy, encoding, look)) = waiting.take_if(|_| has_ended || kept.len() >= max_bytes) {
                    let kept = std::mem::take(&mut kept);
                    tokio::task::spawn_blocking(move || {
                        let decoded = encoding.and_then(|encoding| decode_within(max_bytes, &encoding, &kept).ok());
                        look(&proxy, &decoded.map_or(kept, |decoded| decoded.bytes));
                    });
                }
            })
        })
    }

    fn advise_rewrite(&self, index: usize) {
        let app = self.app(index);
        app.advice.about_host.call_once(|| {
            let target = &app.settings.target;
            self.session.warn(format!("{target} refuses the public hostname. Start again with --host-header rewrite"));
        });
    }

    fn advise_webpack(&self, index: usize) {
        let app = self.app(index);
        app.advice.about_webpack.call_once(|| {
            self.session.warn(format!(
                "Pages from {} will not reload: they look for webpack-dev-server at its own port. \
                 Start it with --client-web-socket-url auto://0.0.0.0:0/ws",
                app.settings.target
            ));
        });
    }
}

impl Advice {
    fn may_search_script(&self) -> bool {
        self.scripts_to_search.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

fn may_be_webpacks(response: &HeaderMap) -> bool {
    response.get("x-powered-by").is_some_and(|server| server == "Express")
        && response.get(CONTENT_TYPE).is_some_and(|kind| memmem::find(kind.as_bytes(), b"javascript").is_some())
}

/// Whether webpack's client would connect to the dev server's local port. Port 0 stands for the page's port.
fn connects_to_own_port(script: &[u8]) -> bool {
    let Some(start) = memmem::find(script, WEBPACK_CLIENT) else { return false };
    let query = script[start..].split(|byte| b"\"' \n".contains(byte)).next().unwrap_or_default();
    url::form_urlencoded::parse(query).any(|(name, port)| name == "port" && !matches!(&*port, "0" | "443"))
}
