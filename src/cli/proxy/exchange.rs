//! Takes one request through the plugin's proxy: admits it, rewrites it, sends it to its app, and
//! rewrites the response.

use std::{io, sync::Arc, time::Duration};

use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{HOST, SET_COOKIE},
    request::Parts,
};
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;

use super::{
    Proxy,
    admission::Admission,
    advice, cors, folder,
    refusal::Refusal,
    tapped,
    translation::{Alias, Translation},
};
use crate::{
    cli::{
        target::Target,
        traffic::{Message, Recording},
    },
    forward::{self, Body, BufferError, Failure, Replica, full, with_length},
    net::{path, visitor},
};

/// How long to read the body of a refused request, for its capture.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

impl Proxy {
    /// Answers a request to the hostname whose index is `site`.
    pub(super) async fn answer(self: &Arc<Self>, site: usize, request: Request<Body>) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        let is_behind_login = head.headers.contains_key(visitor::ACCESS_TOKEN);
        let Admission { app, outcome } = self.admit(site, &mut head);
        let Some(index) = app else {
            let refusal = outcome
                .err()
                .unwrap_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "No app of this tunnel has that path."));
            return Box::pin(self.record_and_refuse(&refusal, &head, body, None)).await;
        };
        let changes = &self.app(index).settings.changes;
        let is_checked_by_next = advice::is_checked_by_next(&head);
        let lacks_password = outcome.as_ref().is_err_and(|refusal| refusal.status == StatusCode::UNAUTHORIZED);
        let own_origin = if lacks_password { self.own_origin(&head) } else { None };
        let translation = self.rewrite_request(index, &mut head);
        // A refusal comes after the rewrite, so that its capture replays as the app would have received it.
        let cookies = match (outcome, own_origin) {
            (Ok(cookies), _) => cookies,
            (Err(refusal), None) => return Box::pin(self.record_and_refuse(&refusal, &head, body, Some(index))).await,
            (Err(refusal), Some(origin)) => {
                let response = cors::answer(&head, origin, refusal.page());
                let recording = Recording::start(&self.traffic, &head, &body, Some(index), None);
                return Box::pin(answer_without_app(
                    response,
                    &refusal.why,
                    tapped::request(body, &recording),
                    recording,
                ))
                .await;
            }
        };
        let body = if changes.buffers_uploads {
            let reserve = |bytes: usize| self.buffers.clone().try_acquire_many_owned(bytes as u32).ok();
            Box::pin(with_length(&mut head.headers, body, reserve)).await
        } else {
            Ok(body)
        };
        let record = |body: &Body| Recording::start(&self.traffic, &head, body, Some(index), None);
        let response = match body {
            Ok(body) => {
                let recording = record(&body);
                self.exchange(index, Request::from_parts(head, body), recording).await
            }
            // The placeholder is a body that has not ended, so the capture is not taken for complete.
            Err(why) => Box::pin(refuse(&why.into(), Body::default(), record(&full("…")))).await,
        };
        let mut response = self.advise(index, is_checked_by_next, response);
        if let Some(translation) = translation {
            translation.rewrite_response(response.headers_mut());
        }
        changes.response.apply(response.headers_mut());
        for cookie in cookies {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
        if changes.forbids_caching || is_behind_login {
            forward::headers::forbid_edge_caching(response.headers_mut());
        }
        response
    }

    /// Applies the user's changes. If hostnames were translated, returns the translation for the response.
    fn rewrite_request(&self, index: usize, head: &mut Parts) -> Option<Translation<'_>> {
        let settings = &self.app(index).settings;
        let mut translation = None;
        if settings.changes.host.is_some() {
            let hostnames = Translation::new(self.aliases(index, head), &head.headers);
            hostnames.rewrite_request(head);
            translation = Some(hostnames);
        }
        if settings.changes.strips_path {
            strip_path(head, &settings.path);
        }
        settings.changes.request.apply(&mut head.headers);
        translation
    }

    async fn record_and_refuse(
        &self,
        refusal: &Refusal,
        head: &Parts,
        body: Body,
        app: Option<usize>,
    ) -> Response<Body> {
        let recording = Recording::start(&self.traffic, head, &body, app, None);
        refuse(refusal, tapped::request(body, &recording), recording).await
    }

    /// The public and private host of each HTTP app that has both. The `chosen` app comes first.
    /// The others follow in reverse, so that an app at a hostname's root precedes those at its paths.
    fn aliases(&self, chosen: usize, head: &Parts) -> Vec<Alias<'_>> {
        let tunnel = self.session.tunnel.borrow().clone();
        let requested_host = head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let (chosen_site, chosen_app) = &self.apps[chosen];
        let alias = |index: usize| {
            let (site, app) = &self.apps[index];
            let public = if site == chosen_site {
                requested_host?.into()
            } else {
                self.session.forwards[index].site.at(tunnel.as_deref()?)?.to_string()
            };
            Some(Alias { public, scheme: app.settings.target.scheme().as_str(), private: app.private_host.as_deref()? })
        };
        // A request with no Host header still gets the app's private host.
        let chosen_alias = alias(chosen).or_else(|| {
            Some(Alias { public: String::new(), scheme: "http", private: chosen_app.private_host.as_deref()? })
        });
        let others =
            (0..self.apps.len()).rev().filter(|&index| index != chosen && !self.app(index).settings.target.is_stream());
        chosen_alias.into_iter().chain(others.filter_map(alias)).collect()
    }

    /// Sends the request to the app as it is. If the app fails, answers with a page that says why.
    pub(super) async fn exchange(
        &self,
        index: usize,
        request: Request<Body>,
        mut recording: Recording,
    ) -> Response<Body> {
        let app = self.app(index);
        let request = request.map(|body| tapped::request(body, &recording));
        let target = &app.settings.target;
        let sent = match target {
            Target::Folder(_) if ![Method::GET, Method::HEAD].contains(request.method()) => {
                let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "A folder can only be read.");
                return Box::pin(refuse(&refusal, request.into_body(), recording)).await;
            }
            Target::Folder(root) => {
                let served = Box::pin(folder::serve(root, &app.settings.path, request)).await;
                Ok(served.unwrap_or_else(|refusal| refusal.page()))
            }
            _ => {
                let replica = Replica::if_safe(&request);
                app.upstream.send(request, replica.as_ref()).await
            }
        };
        let (refusal, body) = match sent {
            Ok(response) => {
                self.session.set_listening(index, true);
                recording.response(&response);
                return response.map(|body| tapped::response(body, recording));
            }
            // No one is left to read the answer, and the app is not at fault.
            Err(Failure::Broken(_)) if recording.has_lost_upload() => {
                return Refusal::from(BufferError::Broken).page();
            }
            Err(Failure::Broken(error)) => (Refusal::broken(target, &error), Body::default()),
            Err(Failure::Unreachable(error, request)) => {
                // InvalidData is a failed TLS handshake, so something does listen.
                self.session.set_listening(index, error.kind() == io::ErrorKind::InvalidData);
                (Refusal::unreachable(target, &error), request.into_body())
            }
        };
        Box::pin(refuse(&refusal, body, recording)).await
    }
}

/// Removes the prefix `path` from the request, and passes it in `X-Forwarded-Prefix` so that the app can build links.
fn strip_path(head: &mut Parts, path: &str) {
    let rest = Some(path::after_prefix(head.uri.path(), path)).filter(|rest| !rest.is_empty()).unwrap_or("/");
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    if let (Ok(uri), Ok(prefix)) = (format!("{rest}{query}").parse(), HeaderValue::from_str(path)) {
        head.uri = uri;
        head.headers.insert("x-forwarded-prefix", prefix);
    }
}

async fn refuse(refusal: &Refusal, body: Body, recording: Recording) -> Response<Body> {
    answer_without_app(refusal.page(), &refusal.why, body, recording).await
}

/// Reads the request's body first, so that it is captured: a refused webhook is the one most worth replaying.
async fn answer_without_app(
    response: Response<Body>,
    why: &str,
    body: Body,
    mut recording: Recording,
) -> Response<Body> {
    timeout(DRAIN_TIMEOUT, Limited::new(body, Message::MAX_BODY_BYTES).collect()).await.ok();
    if !response.status().is_success() {
        recording.fail(why.replace('\n', " "));
    }
    recording.response(&response);
    response.map(|body| tapped::response(body, recording))
}
