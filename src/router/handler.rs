//! Carries out a rule: its filters, and then one of its backends.

use std::{pin::pin, sync::Arc};

use futures::TryFutureExt;
use http::{
    HeaderValue, Request, Response,
    header::{ORIGIN, WWW_AUTHENTICATE},
    request::Parts,
};
use rand::RngExt;

use super::{
    backend::{
        Backend, Failure, PodId,
        affinity::{self, Preference},
        limits, retry,
    },
    budget::Payer,
    cors, filters,
    matching::Matcher,
    mirror,
    refusal::Refusal,
    routing::Found,
    state::Router,
    template::Source,
    traffic::Record,
    visit::Visit,
};
use crate::{
    forward::{Body, headers, with_length},
    table::{self, Balancing, Destination, Filter, Rule, Session},
};

pub struct Handler<'a> {
    router: &'a Router,
    found: &'a Found,
    visit: &'a Visit<'a>,
    /// None if the rule has no backend to choose.
    chosen: Option<&'a table::Backend>,
    preference: Preference,
}

impl<'a> Handler<'a> {
    pub fn new(router: &'a Router, found: &'a Found, visit: &'a Visit<'a>, request: &Parts) -> Self {
        let rule = found.rule();
        // A session outranks the weights.
        let (chosen, preference) = match resume_session(found, request) {
            Some((backend, pod)) => (Some(backend), Preference::Pod(pod)),
            None => (choose(rule, request), affinity::preference(rule.balancing.as_deref(), visit, request)),
        };
        Self { router, found, visit, chosen, preference }
    }

    pub fn destination(&self) -> Option<&Destination> {
        self.backend().map(|backend| backend.destination())
    }

    pub fn payer(&self) -> Payer {
        self.payer_for(self.backend())
    }

    pub async fn run(&self, head: Parts, body: Body, record: &mut Record) -> Response<Body> {
        let origin: Option<HeaderValue> = head.headers.get(ORIGIN).cloned();
        let is_cacheable = self.found.is_cacheable(&head.headers);
        let mut response = self.respond(head, body, record).await.unwrap_or_else(|refusal| self.refuse(refusal));
        for filter in self.filters() {
            match filter {
                Filter::ResponseHeaders(changes) => filters::change_headers(response.headers_mut(), changes),
                Filter::Cors(policy) => cors::mark(policy, origin.as_ref(), response.headers_mut()),
                _ => {}
            }
        }
        if self.visit.is_from_cloudflare() && !is_cacheable {
            headers::forbid_edge_caching(response.headers_mut());
        }
        if let Some(pod) = record.lease.as_ref().and_then(|lease| lease.endpoint.id()) {
            self.remember(pod, &mut response);
        }
        response
    }

    fn backend(&self) -> Option<&'a Arc<Backend>> {
        self.found.backend(self.chosen?.destination)
    }

    fn payer_for(&self, backend: Option<&Arc<Backend>>) -> Payer {
        Payer {
            budget: self.router.budget.clone(),
            namespace: Some(self.found.route.team.usage.clone()),
            backend: backend.map(|backend| backend.usage.clone()),
        }
    }

    fn filters(&self) -> impl Iterator<Item = &'a Filter> + use<'a> {
        let of_backend = self.chosen.map_or(&[][..], |backend| &backend.filters);
        self.found.rule().filters.iter().chain(of_backend)
    }

    fn refuse(&self, refusal: Refusal) -> Response<Body> {
        let mut response = refusal.response();
        let guard = self.found.route.spec.guard.as_ref();
        let passwords = guard.and_then(|guard| guard.passwords.as_ref()).filter(|_| refusal == Refusal::NeedsPassword);
        response.headers_mut().extend(passwords.map(|it| (WWW_AUTHENTICATE, it.challenge.0.clone())));
        response
    }

    async fn respond(&self, mut head: Parts, mut body: Body, record: &mut Record) -> Result<Response<Body>, Refusal> {
        let preflight = self.filters().find_map(|filter| match filter {
            Filter::Cors(policy) => cors::preflight(policy, &head),
            _ => None,
        });
        if let Some(response) = preflight {
            return Ok(response);
        }
        let (found, visit, asked) = (self.found, self.visit, head.uri.clone());
        let matched = &found.matched().path;
        let source = Source { visit, asked: &asked, matched };
        for filter in self.filters() {
            match filter {
                Filter::Withhold => return Err(Refusal::Withheld),
                &Filter::Respond(status) => return Ok(filters::empty(status)),
                Filter::RequireHttps if !visit.is_https => return filters::to_https(visit, &asked),
                Filter::Guard => {
                    let guard = found.route.spec.guard.as_ref().ok_or(Refusal::Withheld)?;
                    Box::pin(found.route.team.authenticator.admit(guard, visit, &head.headers)).await?;
                }
                Filter::Forwarded => visit.set_forwarded(&mut head.headers),
                Filter::RedirectTo { status, url } => return source.redirect(*status, url),
                Filter::RewriteTo(template) => head.uri = source.rewritten(template)?,
                Filter::Buffer => {
                    let payer = self.payer();
                    let buffered = Box::pin(with_length(&mut head.headers, body, |bytes| payer.buffer(bytes))).await;
                    body = buffered.map_err(Refusal::from).inspect_err(|&refusal| record.note_overload(refusal))?;
                }
                Filter::RequestHeaders(changes) => filters::change_headers(&mut head.headers, changes),
                Filter::Redirect(to) => return filters::redirect(to, visit, &asked, matched),
                Filter::Rewrite { host, path } => {
                    if let Some(host) = host {
                        filters::rewrite_host(&mut head, host);
                    }
                    if let Some(change) = path {
                        head.uri = filters::rewritten(&asked, change, matched)?;
                    }
                }
                &Filter::Mirror { destination, numerator, denominator } => {
                    let is_sampled = rand::rng().random_range(0..denominator.max(1)) < numerator;
                    let to = found.backend(destination).filter(|_| is_sampled && !headers::is_upgrade(&head.headers));
                    if let Some(to) = to {
                        body = mirror::copy(&head, body, to, &self.payer_for(Some(to)));
                    }
                }
                Filter::ResponseHeaders(_) | Filter::Cors(_) | Filter::RequireHttps | Filter::Uncached => {}
            }
        }
        self.forward(Request::from_parts(head, body), record).await
    }

    async fn forward(&self, request: Request<Body>, record: &mut Record) -> Result<Response<Body>, Refusal> {
        let (backend, rule) = (self.backend().ok_or(Refusal::NoBackend)?, self.found.rule());
        let reply = {
            let sent = retry::send(backend, request, rule, self.preference, &self.router.traffic.retries);
            let answered = sent.map_ok(|(response, lease)| {
                record.lease = Some(lease);
                response
            });
            limits::within(rule.timeout_ms, pin!(answered)).await
        };
        reply.map_err(|Failure { refusal, cause, .. }| {
            if let Some(cause) = cause {
                record.warn(&cause);
            }
            refusal
        })
    }

    /// Begins a session with the pod that has answered, unless the visitor is to keep an earlier session.
    fn remember(&self, pod: PodId, response: &mut Response<Body>) {
        let Some(session) = session(self.found.rule()) else { return };
        let is_new = match self.preference {
            Preference::Pod(own) => own != pod && session.moves_on_failure,
            _ => true,
        };
        if is_new {
            affinity::issue_token(session, pod, self.visit, response.headers_mut());
            // Otherwise the edge could give one token to everyone.
            headers::forbid_edge_caching(response.headers_mut());
        }
    }
}

fn session(rule: &Rule) -> Option<&Session> {
    match rule.balancing.as_deref()? {
        Balancing::Session(session) => Some(session),
        Balancing::RoundRobin | Balancing::Hash { .. } => None,
    }
}

/// The pod that the request's session is with, and the backend that has that pod.
fn resume_session<'a>(found: &'a Found, request: &Parts) -> Option<(&'a table::Backend, PodId)> {
    affinity::named_pods(session(found.rule())?, request).into_iter().find_map(|pod| {
        let has_it = |backend: &&table::Backend| found.backend(backend.destination).is_some_and(|it| it.has_pod(pod));
        Some((found.rule().backends.iter().find(has_it)?, pod))
    })
}

fn choose<'a>(Rule { backends, canary, .. }: &'a Rule, request: &Parts) -> Option<&'a table::Backend> {
    if let Some(is_wanted) = canary.as_ref().and_then(|canary| Matcher::new(request).wants(canary)) {
        return backends.get(usize::from(is_wanted));
    }
    let total: u64 = backends.iter().map(|backend| u64::from(backend.weight)).sum();
    let mut drawn = if backends.len() > 1 && total > 0 { rand::rng().random_range(0..total) } else { 0 };
    for backend in backends {
        match drawn.checked_sub(backend.weight.into()) {
            Some(rest) => drawn = rest,
            None => return Some(backend),
        }
    }
    None
}
