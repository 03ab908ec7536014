//! One request, from its head to the end of its response.

use std::sync::Arc;

use http::{
    HeaderValue, Method, Request, Response, StatusCode, Version,
    header::{ORIGIN, WWW_AUTHENTICATE},
    request::Parts,
};
use rand::RngExt;

use super::{
    cors, filters, limits,
    matching::Matcher,
    mirror,
    refusal::Refusal,
    routing::{Found, Outcome},
    state::Router,
    template::Source,
    traffic::Record,
    visit::{Entrance, Visit},
};
use crate::{
    forward::{Body, Upgrade, headers, tap, with_length},
    net::Slot,
    table::{Backend, Filter, Rule},
};

pub struct Connection {
    pub router: Arc<Router>,
    pub entrance: Entrance,
    pub _slot: Slot,
}

pub async fn answer(connection: Arc<Connection>, mut request: Request<Body>) -> Response<Body> {
    let upgrade = Upgrade::asked_by(&mut request);
    let (mut head, body) = request.into_parts();
    let visit = Visit::read(&connection.entrance, &mut head);
    let host = visit.as_ref().map_or("", |visit| &visit.host);
    let mut record = Record::start(&connection.router.traffic, host, &head, upgrade.is_some());
    // hyper leaves it to us in HTTP/2.
    let wants_no_body = head.method == Method::HEAD && head.version == Version::HTTP_2;
    let outcome = visit.and_then(|visit| Ok((connection.router.routing().find(&visit, &head)?, visit)));
    let mut response = match outcome {
        Ok((Outcome::Rule(found), visit)) => {
            record.route = Some(found.route.name.clone());
            Exchange { found: &found, visit, record: &mut record }.run(head, body).await
        }
        Ok((Outcome::UseHttps, visit)) => filters::to_https(&visit, &head.uri).unwrap_or_else(Refusal::response),
        Err(refusal) => refusal.response(),
    };
    record.status = response.status();
    if let Some(upgrade) = upgrade.filter(|_| record.status == StatusCode::SWITCHING_PROTOCOLS) {
        upgrade.complete(&mut response, (connection.clone(), record.permit.take()));
    }
    response.map(|body| tap(if wants_no_body { Body::default() } else { body }, move |seen| record.see(seen)))
}

struct Exchange<'a> {
    found: &'a Found,
    visit: Visit<'a>,
    record: &'a mut Record,
}

impl<'a> Exchange<'a> {
    async fn run(mut self, head: Parts, body: Body) -> Response<Body> {
        let rule = self.found.rule();
        let backend = choose(rule, &head);
        let all = rule.filters.iter().chain(backend.into_iter().flat_map(|backend| &backend.filters));
        let origin: Option<HeaderValue> = head.headers.get(ORIGIN).cloned();
        let outcome = self.respond(head, body, all.clone(), backend).await;
        let mut response = outcome.unwrap_or_else(|refusal| self.refuse(refusal));
        for filter in all {
            match filter {
                Filter::ResponseHeaders(changes) => filters::change_headers(response.headers_mut(), changes),
                Filter::Cors(policy) => cors::mark(policy, origin.as_ref(), response.headers_mut()),
                Filter::Guard | Filter::Uncached => headers::forbid_edge_caching(response.headers_mut()),
                _ => {}
            }
        }
        response
    }

    fn refuse(&self, refusal: Refusal) -> Response<Body> {
        let (mut response, guard) = (refusal.response(), self.found.route.spec.guard.as_ref());
        let passwords = guard.and_then(|guard| guard.passwords.as_ref()).filter(|_| refusal == Refusal::NeedsPassword);
        response.headers_mut().extend(passwords.map(|it| (WWW_AUTHENTICATE, it.challenge.0.clone())));
        response
    }

    async fn respond(
        &mut self,
        mut head: Parts,
        mut body: Body,
        all: impl Iterator<Item = &'a Filter> + Clone,
        backend: Option<&Backend>,
    ) -> Result<Response<Body>, Refusal> {
        let (found, asked) = (self.found, head.uri.clone());
        let (matched, destination) = (&found.matched().path, |index: usize| found.route.backends.get(index)?.as_ref());
        let answer =
            |filter: &Filter| if let Filter::Cors(policy) = filter { cors::preflight(policy, &head) } else { None };
        if let Some(response) = all.clone().find_map(answer) {
            return Ok(response);
        }
        let (visit, share) = (&self.visit, &found.route.share);
        let source = Source { visit, asked: &asked, matched };
        for filter in all {
            match filter {
                Filter::Withhold => return Err(Refusal::Withheld),
                &Filter::Respond(status) => return Ok(filters::empty(status)),
                Filter::RequireHttps if !visit.is_https => return filters::to_https(visit, &asked),
                Filter::Guard => {
                    let guard = found.route.spec.guard.as_ref().ok_or(Refusal::Withheld)?;
                    Box::pin(share.doorkeeper.admit(guard, visit, &head.headers)).await?;
                }
                Filter::Forwarded => visit.introduce(&mut head.headers),
                Filter::RedirectTo { status, url } => return source.redirect(*status, url),
                Filter::RewriteTo(template) => head.uri = source.rewritten(template)?,
                Filter::Buffer => body = Box::pin(with_length(&mut head.headers, body, &share.buffers)).await?,
                Filter::RequestHeaders(changes) => filters::change_headers(&mut head.headers, changes),
                Filter::Redirect(to) => return filters::redirect(to, visit, &asked, matched),
                Filter::Rewrite { host, path } => {
                    host.iter().for_each(|host| filters::rewrite_host(&mut head, host));
                    if let Some(change) = path {
                        head.uri = filters::rewritten(&asked, change, matched)?;
                    }
                }
                &Filter::Mirror { destination: index, numerator, denominator } => {
                    let is_chosen = rand::rng().random_range(0..denominator.max(1)) < numerator;
                    if let Some(to) = destination(index).filter(|_| is_chosen && !headers::is_upgrade(&head.headers)) {
                        body = mirror::copy(&head, body, to);
                    }
                }
                Filter::ResponseHeaders(_) | Filter::Cors(_) | Filter::RequireHttps | Filter::Uncached => {}
            }
        }

        let to = backend.and_then(|backend| destination(backend.destination)).ok_or(Refusal::NoBackend)?;
        self.record.permit = Some(to.admit(share)?);
        limits::send(to, Request::from_parts(head, body), found.rule()).await.map_err(|(refusal, why)| {
            why.inspect(|why| self.record.complain(why));
            refusal
        })
    }
}

fn choose<'a>(Rule { backends, canary, .. }: &'a Rule, request: &Parts) -> Option<&'a Backend> {
    if let Some(is_wanted) = canary.as_ref().and_then(|canary| Matcher::new(request).wants(canary)) {
        return backends.get(usize::from(is_wanted));
    }
    let total: u64 = backends.iter().map(|backend| u64::from(backend.weight)).sum();
    let mut left = if backends.len() > 1 && total > 0 { rand::rng().random_range(0..total) } else { 0 };
    backends.iter().find(|backend| left.checked_sub(backend.weight.into()).map(|rest| left = rest).is_none())
}
