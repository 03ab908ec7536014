//! Carries out a rule: its filters, and then one of its backends.

use std::{pin::pin, sync::Arc};

use futures::TryFutureExt;
use http::{
    Request, Response, StatusCode,
    header::{ORIGIN, TRAILER, WWW_AUTHENTICATE},
    request::Parts,
};
use hyper::body::Body as _;
use rand::RngExt;

use super::{
    backend::{
        Backend, PodId,
        affinity::{self, Preference},
        limits, retry,
    },
    budget::Payer,
    cors, error_pages, filters,
    forward_auth::{Check, Cookies, Verdict},
    forwarded, mirror,
    record::Record,
    refusal::Refusal,
    relocation::Relocator,
    routing::Found,
    state::Router,
    template::Source,
    visit::Visit,
};
use crate::{
    forward::{Body, Patience, headers, with_length, with_length_if_it_fits},
    matching::Matcher,
    table::{self, Balancing, Destination, ErrorPages, Filter, Rule, Session},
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
            None => (choose(found, request), affinity::preference(rule.balancing.as_deref(), visit, request)),
        };
        Self { router, found, visit, chosen, preference }
    }

    pub fn destination(&self) -> Option<&Destination> {
        self.backend().map(|backend| backend.destination())
    }

    pub fn payer(&self) -> Payer {
        self.router.payer(self.found, self.backend())
    }

    pub async fn run(&self, mut head: Parts, body: Body, record: &mut Record) -> Response<Body> {
        let is_cacheable = self.found.is_cacheable(&head.headers);
        // Before any other filter, since those may read these headers.
        if self.filters().any(|filter| *filter == Filter::Forwarded) {
            forwarded::set(self.visit, &mut head.headers);
            if let Some(sender) = &mut record.sender {
                sender.request_id = head.headers.get(forwarded::REQUEST_ID).cloned();
            }
        }
        if self.filters().any(|filter| *filter == Filter::Unlogged) {
            record.sender = None;
        }
        let asked = head.uri.clone();
        let source = Source { visit: self.visit, asked: &asked, matched: &self.found.matched().path };
        let request: Option<Parts> = self.filters().any(reads_request_late).then(|| head.clone());

        let mut cookies = Cookies::default();
        let outcome = self.respond(&source, head, body, &mut cookies, record).await;
        let mut response =
            outcome.inspect_err(|&refusal| record.note_refusal(refusal)).unwrap_or_else(|it| self.refuse(it));
        if let Some(request) = &request {
            response = Box::pin(self.replace_error(&source, request, response, record)).await;
        }
        if let Err(refusal) = self.filter_response(&source, request.as_ref(), &mut response, record) {
            response = refusal.response();
        }
        cookies.add_to(&mut response);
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

    fn filters(&self) -> impl Iterator<Item = &'a Filter> + use<'a> {
        let of_backend = self.chosen.map_or(&[][..], |backend| &backend.filters);
        self.found.rule().filters.iter().chain(of_backend)
    }

    fn error_pages(&self) -> Option<&'a ErrorPages> {
        self.filters().find_map(|filter| if let Filter::ErrorPages(pages) = filter { Some(&**pages) } else { None })
    }

    fn refuse(&self, refusal: Refusal) -> Response<Body> {
        let mut response = refusal.response();
        let guard = self.found.route.spec.guard.as_ref();
        let passwords = guard.and_then(|guard| guard.passwords.as_ref()).filter(|_| refusal == Refusal::NeedsPassword);
        response.headers_mut().extend(passwords.map(|it| (WWW_AUTHENTICATE, it.challenge.0.clone())));
        response
    }

    /// `cookies` gets those that an authentication service sets.
    async fn respond(
        &self,
        source: &Source<'_>,
        mut head: Parts,
        mut body: Body,
        cookies: &mut Cookies,
        record: &mut Record,
    ) -> Result<Response<Body>, Refusal> {
        let preflight = self.filters().find_map(|filter| match filter {
            Filter::Cors(policy) => cors::preflight(policy, &head),
            _ => None,
        });
        if let Some(response) = preflight {
            return Ok(response);
        }
        let Self { router, found, visit, .. } = *self;
        let Source { asked, matched, .. } = *source;
        let route = &found.route;
        for filter in self.filters() {
            match filter {
                Filter::Withhold => return Err(Refusal::Withheld),
                &Filter::Respond(status) => return Ok(filters::empty(status)),
                Filter::RespondWith { status, html } => return Ok(filters::page(*status, html)),
                Filter::RequireHttps if !visit.is_https => return filters::to_https(visit, asked),
                Filter::RateLimit(limit) => {
                    record.in_progress =
                        Some(route.team.rate_limiter.admit(&route.name.route, limit, visit.address)?);
                }
                Filter::Guard => {
                    let guard = route.spec.guard.as_ref().ok_or(Refusal::Withheld)?;
                    let user = Box::pin(route.team.authenticator.admit(guard, visit, &head.headers)).await?;
                    record.note_user(|| user);
                }
                Filter::ForwardAuth(auth) => {
                    let check = Check { router, found, auth, source };
                    match Box::pin(check.run(&mut head, &mut body)).await.map_err(|it| record.note_failure(it))? {
                        Verdict::Admitted(set) => *cookies = set,
                        Verdict::Refused(response) => return Ok(response),
                    }
                    record.note_user(|| check.user_in(&head.headers));
                }
                Filter::RedirectTo { status, url } => return source.redirect(*status, url, &head),
                Filter::RewriteTo(template) => head.uri = source.rewritten(template, &head)?,
                Filter::Buffer | Filter::BufferWhatFits { .. } if body.size_hint().exact().is_none() => {
                    body = Box::pin(self.buffer(filter, &mut head, body)).await?;
                }
                Filter::RequestHeaders(changes) => filters::change_headers(&mut head.headers, changes),
                Filter::EditRequest(edits) => {
                    source.edit_headers(edits, &head)?.apply_to(&mut head.headers, StatusCode::OK);
                }
                Filter::Redirect(to) => return filters::redirect(to, visit, asked, matched),
                Filter::Rewrite { host, path } => {
                    if let Some(host) = host {
                        filters::rewrite_host(&mut head, host);
                    }
                    if let Some(change) = path {
                        head.uri = filters::rewritten(asked, change, matched)?;
                    }
                }
                Filter::Mirror { destination, numerator, denominator, request } => {
                    let is_sampled = rand::rng().random_range(0..*denominator.max(&1)) < *numerator;
                    if let Some(to) = found.backend(*destination).filter(|_| is_sampled) {
                        body =
                            mirror::copy(source, (&head, body), request.as_deref(), to, &router.payer(found, Some(to)));
                    }
                }
                Filter::Buffer
                | Filter::BufferWhatFits { .. }
                | Filter::Cors(_)
                | Filter::EditResponse(_)
                | Filter::ErrorPages(_)
                | Filter::Forwarded
                | Filter::Relocate(_)
                | Filter::RequireHttps
                | Filter::ResponseHeaders(_)
                | Filter::Uncached
                | Filter::Unlogged => {}
            }
        }
        self.forward(source, head, body, record).await
    }

    async fn buffer(&self, filter: &Filter, head: &mut Parts, body: Body) -> Result<Body, Refusal> {
        let payer = self.payer();
        let reserve = |bytes: usize| payer.buffer(bytes);
        let buffered = match filter {
            // gRPC may be a conversation, and a length would lose any trailer.
            _ if headers::is_grpc(&head.headers) => Ok(body),
            Filter::BufferWhatFits { .. } if head.headers.contains_key(TRAILER) => Ok(body),
            Filter::BufferWhatFits { waits_long } => {
                let patience = if *waits_long { Patience::LONG } else { Patience::SHORT };
                with_length_if_it_fits(&mut head.headers, body, patience, reserve).await
            }
            _ => with_length(&mut head.headers, body, reserve).await,
        };
        buffered.map_err(Refusal::from)
    }

    async fn forward(
        &self,
        source: &Source<'_>,
        mut head: Parts,
        body: Body,
        record: &mut Record,
    ) -> Result<Response<Body>, Refusal> {
        // gRPC's clients read 503 as UNAVAILABLE, which the Gateway API asks for.
        let no_backend = || if headers::is_grpc(&head.headers) { Refusal::Withheld } else { Refusal::NoBackend };
        let (mut backend, rule) = (self.backend().ok_or_else(no_backend)?, self.found.rule());
        let pages = self.error_pages().filter(|_| backend.has_no_pod());
        let stand_in = pages.and_then(|pages| Some((pages, self.found.backend(pages.destination)?)));
        if let Some((pages, other)) = stand_in {
            let request = head.clone();
            error_pages::describe(pages, StatusCode::SERVICE_UNAVAILABLE, source, &request, &mut head.headers)?;
            backend = other;
        }
        record.backend = Some(backend.clone());
        let reply = {
            let request = Request::from_parts(head, body);
            let sent = retry::send(backend, request, rule, self.preference, &self.router.traffic.retries);
            let answered = sent.map_ok(|(response, lease)| {
                record.lease = Some(lease);
                response
            });
            limits::within(rule.timeout_ms, pin!(answered)).await
        };
        backend.streak.note(&reply, backend.destination());
        let mut response = reply.map_err(|failure| record.note_failure(failure))?;
        if stand_in.is_some() {
            headers::forbid_edge_caching(response.headers_mut());
        }
        Ok(response)
    }

    async fn replace_error(
        &self,
        source: &Source<'_>,
        request: &Parts,
        response: Response<Body>,
        record: &Record,
    ) -> Response<Body> {
        let is_from_backend = record.is_answered_by_backend();
        let is_replaced = |pages: &&ErrorPages| {
            pages.statuses.contains(&response.status().as_u16()) && !(pages.spares_backend && is_from_backend)
        };
        match self.error_pages().filter(is_replaced) {
            Some(pages) => error_pages::replace(self.router, self.found, pages, (source, request), response).await,
            None => response,
        }
    }

    /// `request` is there if any filter [reads it late](reads_request_late).
    fn filter_response(
        &self,
        source: &Source,
        request: Option<&Parts>,
        response: &mut Response<Body>,
        record: &Record,
    ) -> Result<(), Refusal> {
        let status = response.status();
        let headers = response.headers_mut();
        for filter in self.filters() {
            match (filter, request) {
                (Filter::ResponseHeaders(changes), _) => filters::change_headers(headers, changes),
                (Filter::Cors(policy), Some(request)) => {
                    cors::add_headers(policy, request.headers.get(ORIGIN), headers)
                }
                (Filter::EditResponse(edits), Some(request)) => {
                    source.edit_headers(edits, request)?.apply_to(headers, status);
                }
                (Filter::Relocate(relocation), Some(request)) if record.is_answered_by_backend() => {
                    Relocator::new(relocation, source, request)?.apply_to(headers);
                }
                _ => {}
            }
        }
        Ok(())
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

/// Whether a filter needs the request's head once the response has come.
fn reads_request_late(filter: &Filter) -> bool {
    matches!(filter, Filter::Cors(_) | Filter::EditResponse(_) | Filter::ErrorPages(_) | Filter::Relocate(_))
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

fn choose<'a>(found: &'a Found, request: &Parts) -> Option<&'a table::Backend> {
    let Rule { backends, canary, .. } = found.rule();
    let canary_backend = backends.get(1).filter(|_| canary.is_some()).and_then(|it| found.backend(it.destination));
    if canary_backend.is_some_and(|backend| backend.has_no_pod()) {
        return backends.first();
    }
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
