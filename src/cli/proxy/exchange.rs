//! One request, from the choice of its app to the end of its response.

use std::{io, sync::Arc, time::Duration};

use http::{
    Request, Response, StatusCode,
    header::{AUTHORIZATION, HOST},
    request::Parts,
};
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;

use super::{
    Proxy,
    advice::Lookout,
    folder,
    refusal::Refusal,
    tapped,
    translation::{Alias, Translation},
};
use crate::{
    cli::{
        target::Target,
        traffic::{Message, Recording},
    },
    forward::{self, Body, Failure, Replica, full, tap, with_length},
    net::{path, visitor},
    resource::PathMatch,
};

/// For the body of a request that has nowhere to go.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);

impl Proxy {
    pub(super) async fn answer(self: &Arc<Self>, site: usize, request: Request<Body>) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        let is_behind_login = head.headers.contains_key(visitor::ACCESS_TOKEN);
        let (index, admitted) = self.admit(site, &mut head);
        let Some(index) = index else {
            let refusal = admitted
                .err()
                .unwrap_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "No app of this tunnel has that path."));
            return Box::pin(self.turn_away(&refusal, &head, body, None)).await;
        };
        let changes = &self.app(index).settings.changes;
        let translation = changes.host.as_ref().map(|_| Translation::new(self.aliases(index, &head), &head.headers));
        translation.iter().for_each(|translation| translation.inwards(&mut head));
        changes.request.apply(&mut head.headers);
        // Only now, so that a replay is what the app would have got.
        if let Err(refusal) = admitted {
            return Box::pin(self.turn_away(&refusal, &head, body, Some(index))).await;
        }
        let body = match changes.buffers_uploads {
            true => {
                let reserve = |bytes: usize| self.buffers.clone().try_acquire_many_owned(bytes as u32).ok();
                Box::pin(with_length(&mut head.headers, body, reserve)).await
            }
            false => Ok(body),
        };
        let record = |body: &Body| Recording::start(&self.traffic, &head, body, Some(index), None);
        let mut response = match body {
            Ok(body) => {
                let recording = record(&body);
                self.exchange(index, Request::from_parts(head, body), recording).await
            }
            // Any body that has not ended will do: the capture must not pass for whole.
            Err(why) => Box::pin(refuse(&why.into(), Body::default(), record(&full("…")))).await,
        };
        match translation {
            Some(translation) => translation.outwards(response.headers_mut()),
            None => response = self.look_for_refused_host(index, response),
        }
        changes.response.apply(response.headers_mut());
        if changes.forbids_caching || is_behind_login {
            forward::headers::forbid_edge_caching(response.headers_mut());
        }
        response
    }

    /// The index of the app that a request is for, and whether it may pass.
    fn admit(&self, site: usize, head: &mut Parts) -> (Option<usize>, Result<(), Refusal>) {
        let (asked, here) = (head.uri.path(), self.apps_at(site));
        // Decoded, as Cloudflare and cloudflared read it.
        let canonical = path::canonical(asked);
        // An app that is published at /hooks may read /hooks/../admin as /admin.
        let takes = |own: &str| own.is_empty() || (PathMatch::is_within(&canonical, own) && !path::is_unclear(asked));
        let chosen = here.clone().find(|(_, app)| takes(&app.settings.path));
        let (mut outcome, mut has_password) = (Ok(()), false);
        for (index, app) in here {
            let Some(guard) = &app.settings.guard else { continue };
            // Two paths may lead to one server, which may read /ADMIN, /admin.json or /x/../admin as /admin.
            let could_be_meant = || {
                let own = &app.settings.path;
                let is_alike = path::may_be_within(&path::folded(asked), own);
                path::is_unclear(asked) || (is_alike && own.len() > chosen.map_or(0, |(_, it)| it.settings.path.len()))
            };
            let knows = guard.knows(&head.headers);
            if chosen.is_some_and(|(chosen, _)| chosen == index) || could_be_meant() {
                outcome = outcome.and_then(|()| guard.admit(head, knows));
            }
            has_password |= knows;
        }
        // Right or wrong, that is not for the captures, nor for any app: a browser sends it to its neighbours too.
        if has_password || outcome.is_err() {
            head.headers.remove(AUTHORIZATION);
        }
        (chosen.map(|(index, _)| index), outcome)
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
            Err(Failure::Broken(error)) => (Refusal::broken(target, &error), Body::default()),
            Err(Failure::Unreachable(error, request)) => {
                self.session.set_listening(index, error.kind() == io::ErrorKind::InvalidData);
                (Refusal::unreachable(target, &error), request.into_body())
            }
        };
        Box::pin(refuse(&refusal, body, recording)).await
    }

    fn look_for_refused_host(self: &Arc<Self>, index: usize, response: Response<Body>) -> Response<Body> {
        let lookout = Lookout::new(response.status()).filter(|_| !self.app(index).advice.is_completed());
        let Some((mut lookout, proxy)) = lookout.map(|it| (it, self.clone())) else { return response };
        response.map(|body| {
            tap(body, move |seen| {
                if seen.is_ok_and(|(data, _)| lookout.sees_refusal(data)) {
                    let app = proxy.app(index);
                    let advice = format!(
                        "{} refuses the public hostname. Start again with --host-header rewrite",
                        app.settings.target
                    );
                    app.advice.call_once(|| proxy.session.warn(advice));
                }
            })
        })
    }
}

/// A webhook that was turned away is the one most worth replaying, so its body is captured.
async fn refuse(refusal: &Refusal, body: Body, mut recording: Recording) -> Response<Body> {
    timeout(DRAIN_LIMIT, Limited::new(body, Message::MAX_BODY_BYTES).collect()).await.ok();
    let response = refusal.page();
    recording.fail(refusal.why.replace('\n', " "));
    recording.response(&response);
    response.map(|body| tapped::response(body, recording))
}
