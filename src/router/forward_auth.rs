//! Asks an authentication service whether a request may pass. Only a clear yes lets the request through.

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode,
    header::{
        AUTHORIZATION, CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, HOST, SERVER, SET_COOKIE,
        TRAILER, TRANSFER_ENCODING, UPGRADE, WWW_AUTHENTICATE,
    },
    request::Parts,
};
use http_body_util::{BodyExt, LengthLimitError, Limited};

use super::{
    backend::Failure, filters, forwarded, refusal::Refusal, routing::Found, state::Router, subrequest, template::Source,
};
use crate::{
    forward::{Body, full, query},
    table::{AuthProtocol, ForwardAuth, Name},
};

/// An answer's body is read and dropped, so that its connection can be used again.
const MAX_DROPPED_BYTES: usize = 64 << 10;
/// Some services take these for the request that is being checked, so a visitor must not choose them.
const TRUSTED_BY_SERVICES: [&str; 3] = ["x-forwarded-method", "x-forwarded-uri", "x-original-uri"];
/// These describe the service's own answer. They would make the backend misread the request.
const NEVER_RETURNED: [HeaderName; 10] = [
    CONNECTION,
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_TYPE,
    DATE,
    HOST,
    SERVER,
    TRAILER,
    TRANSFER_ENCODING,
    UPGRADE,
];

pub struct Check<'a> {
    pub router: &'a Router,
    pub found: &'a Found,
    pub auth: &'a ForwardAuth,
    pub source: &'a Source<'a>,
}

pub enum Verdict {
    /// With the cookies that the service sets.
    Admitted(Cookies),
    /// With the response for the visitor.
    Refused(Response<Body>),
}

#[derive(Default)]
pub struct Cookies {
    values: Vec<HeaderValue>,
    are_for_errors_too: bool,
}

impl Cookies {
    fn of(answer: &HeaderMap, are_for_errors_too: bool) -> Self {
        Self { values: answer.get_all(SET_COOKIE).iter().cloned().collect(), are_for_errors_too }
    }

    pub fn add_to(self, response: &mut Response<Body>) {
        if self.are_for_errors_too || filters::is_success_or_redirect(response.status()) {
            for cookie in self.values {
                response.headers_mut().append(SET_COOKIE, cookie);
            }
        }
    }
}

impl Check<'_> {
    /// Puts the service's headers in `request`. If the check needs the body, `body` is read and put back.
    pub async fn run(&self, request: &mut Parts, body: &mut Body) -> Result<Verdict, Failure> {
        if self.is_admitted_by_guard(&request.headers).await {
            self.pass_on(&HeaderMap::new(), &mut request.headers);
            return Ok(Verdict::Admitted(Cookies::default()));
        }
        let service = self.found.backend(self.auth.destination).ok_or(Refusal::NoBackend)?;
        let (head, sent_body) = self.question(request, body).await?;
        let answer = subrequest::send(self.router, self.found, service, head, sent_body).await.map_err(|failure| {
            let cause = failure.cause.unwrap_or_else(|| "it did not answer in time, or the router is full".into());
            failed(&cause)
        })?;

        let AuthProtocol::AuthRequest { sign_in, always_sets_cookies, .. } = &self.auth.protocol else {
            if answer.status() != StatusCode::OK {
                return Ok(Verdict::Refused(answer));
            }
            self.pass_on(&headers_of(answer).await, &mut request.headers);
            return Ok(Verdict::Admitted(Cookies::default()));
        };
        let status = answer.status();
        let answer = headers_of(answer).await;
        let cookies = Cookies::of(&answer, *always_sets_cookies);
        let mut refusal = match (status, sign_in) {
            _ if status.is_success() => {
                self.pass_on(&answer, &mut request.headers);
                return Ok(Verdict::Admitted(cookies));
            }
            (StatusCode::UNAUTHORIZED, Some(url)) => self.source.redirect(302, url, request)?,
            (StatusCode::UNAUTHORIZED, None) => {
                let mut response = Refusal::NotSignedIn.response();
                for challenge in answer.get_all(WWW_AUTHENTICATE) {
                    response.headers_mut().append(WWW_AUTHENTICATE, challenge.clone());
                }
                response
            }
            (StatusCode::FORBIDDEN, _) => Refusal::NotAuthorized.response(),
            _ => return Err(failed(&format!("it answered {status}, and not 2xx, 401 or 403"))),
        };
        cookies.add_to(&mut refusal);
        Ok(Verdict::Refused(refusal))
    }

    /// The user whom the service has named, in a request that it has admitted.
    pub fn user_in(&self, request: &HeaderMap) -> Option<String> {
        let names_user =
            |Name(name): &&Name| ["-user", "-email", "-username"].iter().any(|end| name.as_str().ends_with(end));
        self.auth.returned.iter().filter(names_user).find_map(|name| Some(request.get(&name.0)?.to_str().ok()?.into()))
    }

    async fn is_admitted_by_guard(&self, headers: &HeaderMap) -> bool {
        let route = &self.found.route;
        let Some(guard) = route.spec.guard.as_ref().filter(|_| self.auth.yields_to_guard) else { return false };
        route.team.authenticator.admit(guard, self.source.visit, headers).await.is_ok()
    }

    async fn question(&self, request: &Parts, body: &mut Body) -> Result<(Parts, Body), Refusal> {
        let mut head = subrequest::head_of(request);
        head.uri = self.source.target(&self.auth.target, request)?;
        let mut sent_body = Bytes::new();
        match &self.auth.protocol {
            AuthProtocol::AuthRequest { method, .. } => {
                head.method = Method::from_bytes(method.as_bytes()).map_err(|_| Refusal::AuthFailed)?;
                self.describe(request, &mut head.headers)?;
            }
            AuthProtocol::ExternalAuth { passed, max_body_bytes } => {
                let is_passed =
                    |name: &str| name == HOST || name == AUTHORIZATION || passed.iter().any(|it| it.0 == name);
                forwarded::remove_where(&mut head.headers, |name| !is_passed(name));
                if *max_body_bytes > 0 && !request.headers.contains_key(UPGRADE) {
                    sent_body = read_whole(body, (*max_body_bytes).into()).await?;
                }
                head.headers.insert(CONTENT_LENGTH, sent_body.len().into());
            }
        }
        self.source.edit_headers(&self.auth.edits, request)?.apply_to(&mut head.headers, StatusCode::OK);
        Ok((head, full(sent_body)))
    }

    /// Sets the headers in which ingress-nginx tells a service what the visitor has asked for.
    fn describe(&self, request: &Parts, headers: &mut HeaderMap) -> Result<(), Refusal> {
        let Source { visit, asked, .. } = *self.source;
        forwarded::set(visit, headers);
        let returned = self.auth.returned.iter().map(|Name(name)| name.clone()).filter(|name| name != AUTHORIZATION);
        for name in returned.chain(TRUSTED_BY_SERVICES.map(HeaderName::from_static)) {
            forwarded::remove_with_lookalikes(headers, &name);
        }
        let target = asked.to_string();
        let target = query::encoded(&target);
        let url = format!("{}://{}{target}", visit.scheme(), visit.authority());
        for (name, text) in [
            ("x-original-url", url.as_str()),
            ("x-original-uri", &target),
            ("x-original-method", request.method.as_str()),
            ("x-auth-request-redirect", &target),
            ("x-sent-from", "nginx-ingress-controller"),
        ] {
            let name = HeaderName::from_static(name);
            forwarded::remove_with_lookalikes(headers, &name);
            headers.insert(name, text.parse().map_err(|_| Refusal::BadTarget)?);
        }
        Ok(())
    }

    /// A returned header is removed from the request even if the answer lacks it, so a visitor cannot forge one.
    fn pass_on(&self, answer: &HeaderMap, request: &mut HeaderMap) {
        let ForwardAuth { returned, protocol, .. } = self.auth;
        let returns_all = returned.is_empty() && matches!(protocol, AuthProtocol::ExternalAuth { .. });
        let all = answer.keys().filter(|name| returns_all && !NEVER_RETURNED.contains(name));
        let names: Vec<&HeaderName> = returned.iter().map(|Name(name)| name).chain(all).collect();
        for name in &names {
            forwarded::remove_with_lookalikes(request, name);
        }
        for name in names {
            for value in answer.get_all(name) {
                request.append(name, value.clone());
            }
        }
    }
}

fn failed(cause: &str) -> Failure {
    Failure { cause: Some(format!("the authentication service failed: {cause}")), ..Refusal::AuthFailed.into() }
}

async fn headers_of(answer: Response<Body>) -> HeaderMap {
    let (head, body) = answer.into_parts();
    Limited::new(body, MAX_DROPPED_BYTES).collect().await.ok();
    head.headers
}

/// A longer body is refused, because the service would judge only a part of what the backend gets.
async fn read_whole(body: &mut Body, max_bytes: usize) -> Result<Bytes, Refusal> {
    let bytes = match Limited::new(std::mem::take(body), max_bytes).collect().await {
        Ok(collected) => collected.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => return Err(Refusal::TooLarge),
        Err(_) => return Err(Refusal::BrokenBody),
    };
    *body = full(bytes.clone());
    Ok(bytes)
}
