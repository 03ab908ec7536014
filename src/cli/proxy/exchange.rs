//! One request, from the choice of its app to the end of its response.

use std::{io, sync::Arc, time::Duration};

use http::{
    HeaderValue, Request, Response, StatusCode,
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
    forward::{self, Body, Failure, Replica, Unbuffered, full, with_length},
    net::{path, visitor},
};

/// For the body of a request that has nowhere to go.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);

impl Proxy {
    pub(super) async fn answer(self: &Arc<Self>, site: usize, request: Request<Body>) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        let is_behind_login = head.headers.contains_key(visitor::ACCESS_TOKEN);
        let Admission { app, outcome } = self.admit(site, &mut head);
        let Some(index) = app else {
            let refusal = outcome
                .err()
                .unwrap_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "No app of this tunnel has that path."));
            return Box::pin(self.turn_away(&refusal, &head, body, None)).await;
        };
        let changes = &self.app(index).settings.changes;
        let is_checked_by_next = advice::is_checked_by_next(&head);
        let lacks_password = outcome.as_ref().is_err_and(|refusal| refusal.status == StatusCode::UNAUTHORIZED);
        let own_origin = if lacks_password { self.own_origin(&head) } else { None };
        let translation = changes.host.as_ref().map(|_| Translation::new(self.aliases(index, &head), &head.headers));
        translation.iter().for_each(|translation| translation.inwards(&mut head));
        if changes.strips_path {
            strip_path(&mut head, &self.app(index).settings.path);
        }
        changes.request.apply(&mut head.headers);
        // Only now, so that a replay is what the app would have got.
        let cookies = match (outcome, own_origin) {
            (Ok(cookies), _) => cookies,
            (Err(refusal), None) => return Box::pin(self.turn_away(&refusal, &head, body, Some(index))).await,
            (Err(refusal), Some(origin)) => {
                let (response, why) = (cors::answer(&head, origin, refusal.page()), &refusal.why);
                let recording = Recording::start(&self.traffic, &head, &body, Some(index), None);
                return Box::pin(answer_in_place(response, why, tapped::request(body, &recording), recording)).await;
            }
        };
        let body = match changes.buffers_uploads {
            true => {
                let reserve = |bytes: usize| self.buffers.clone().try_acquire_many_owned(bytes as u32).ok();
                Box::pin(with_length(&mut head.headers, body, reserve)).await
            }
            false => Ok(body),
        };
        let record = |body: &Body| Recording::start(&self.traffic, &head, body, Some(index), None);
        let response = match body {
            Ok(body) => {
                let recording = record(&body);
                self.exchange(index, Request::from_parts(head, body), recording).await
            }
            // Any body that has not ended will do: the capture must not pass for whole.
            Err(why) => Box::pin(refuse(&why.into(), Body::default(), record(&full("…")))).await,
        };
        let mut response = self.advise(index, is_checked_by_next, response);
        if let Some(translation) = translation {
            translation.outwards(response.headers_mut());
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

    async fn turn_away(&self, refusal: &Refusal, head: &Parts, body: Body, app: Option<usize>) -> Response<Body> {
        let recording = Recording::start(&self.traffic, head, &body, app, None);
        refuse(refusal, tapped::request(body, &recording), recording).await
    }

    /// Of this app, and then of the others that are known by their own names: those at a root first.
    fn aliases(&self, own: usize, head: &Parts) -> Vec<Alias<'_>> {
        let (tunnel, asked) =
            (self.session.tunnel.borrow().clone(), head.headers.get(HOST).and_then(|it| it.to_str().ok()));
        let alias = |index: usize| {
            let ((site, app), name) = (&self.apps[index], &self.session.forwards[index].site);
            let public =
                if *site == self.apps[own].0 { asked?.into() } else { name.at(tunnel.as_deref()?)?.to_string() };
            Some(Alias { public, scheme: app.settings.target.scheme().as_str(), own: app.own_name.as_deref()? })
        };
        let own_alias = alias(own)
            .or_else(|| Some(Alias { public: String::new(), scheme: "http", own: self.app(own).own_name.as_deref()? }));
        let others =
            (0..self.apps.len()).rev().filter(|&index| index != own && !self.app(index).settings.target.is_stream());
        own_alias.into_iter().chain(others.filter_map(alias)).collect()
    }

    pub(super) async fn exchange(
        &self,
        index: usize,
        request: Request<Body>,
        mut recording: Recording,
    ) -> Response<Body> {
        let (app, request) = (self.app(index), request.map(|body| tapped::request(body, &recording)));
        let target = &app.settings.target;
        let sent = match target {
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
                return Refusal::from(Unbuffered::Broken).page();
            }
            Err(Failure::Broken(error)) => (Refusal::broken(target, &error), Body::default()),
            Err(Failure::Unreachable(error, request)) => {
                self.session.set_listening(index, error.kind() == io::ErrorKind::InvalidData);
                (Refusal::unreachable(target, &error), request.into_body())
            }
        };
        Box::pin(refuse(&refusal, body, recording)).await
    }
}

/// The app learns the path from `X-Forwarded-Prefix`, to build its links with.
fn strip_path(head: &mut Parts, path: &str) {
    let rest = Some(path::after_prefix(head.uri.path(), path)).filter(|rest| !rest.is_empty()).unwrap_or("/");
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    if let (Ok(uri), Ok(prefix)) = (format!("{rest}{query}").parse(), HeaderValue::from_str(path)) {
        head.uri = uri;
        head.headers.insert("x-forwarded-prefix", prefix);
    }
}

async fn refuse(refusal: &Refusal, body: Body, recording: Recording) -> Response<Body> {
    answer_in_place(refusal.page(), &refusal.why, body, recording).await
}

/// A webhook that was turned away is the one most worth replaying, so its body is captured.
async fn answer_in_place(response: Response<Body>, why: &str, body: Body, mut recording: Recording) -> Response<Body> {
    timeout(DRAIN_LIMIT, Limited::new(body, Message::MAX_BODY_BYTES).collect()).await.ok();
    if !response.status().is_success() {
        recording.fail(why.replace('\n', " "));
    }
    recording.response(&response);
    response.map(|body| tapped::response(body, recording))
}
