//! Follows a request through the table to its backends, for `kubectl tunnel explain`. No backend gets a request.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures::future::join_all;
use http::{Request, request::Parts};
use serde_json::json;

use super::{
    backend::{Backend, Probe},
    refusal::Refusal,
    routing::{Found, Routed, Routing},
    visit::{Entrance, Visit},
};
use crate::{
    net::visitor,
    table::{Filter, PathMatch},
    wire::{Check, Finding, Question},
};

const MAX_PROBED_BACKENDS: usize = 8;
const MAX_PROBED_PODS: usize = 4;
const SEE_STATUS: &str = "Its status or its Events say why.";

/// None if the question is malformed, or if the hostname is not the asking namespace's.
pub async fn explain(routing: &Routing, question: &Question, namespace: Option<&str>) -> Option<Vec<Check>> {
    let mut head = head_of(question)?;
    let visit = Visit::read(&Entrance::Guarded, &mut head).ok()?;
    let host = routing.host(&visit.host);
    let is_holder = |namespace: &str| host.is_some_and(|host| host.namespaces.iter().any(|it| **it == *namespace));
    if !namespace.is_none_or(is_holder) {
        return None;
    }

    let audience = host.and_then(|host| host.audience.as_ref());
    let login = match (host.and_then(|host| host.login.as_ref()), audience) {
        (Some(_), None) => {
            Finding::failed("the login is not in force in Cloudflare, so every visitor gets 403", SEE_STATUS)
        }
        _ if routing.login_at(&visit.host).is_some() => Finding::ok("visitors must log in through Cloudflare Access"),
        _ => Finding::ok("none"),
    };
    // The request is followed as that of a visitor who has logged in.
    let claims = BASE64_URL_SAFE_NO_PAD.encode(json!({"aud": audience}).to_string());
    head.headers.insert(visitor::ACCESS_TOKEN, format!("e30.{claims}.").parse().ok()?);
    let mut checks = vec![login.of("login")];
    match routing.find(&visit, &head) {
        Ok(Routed::Rule(found)) if namespace.is_none_or(|own| *found.route.name.namespace == *own) => {
            checks.push(rule(&found).of("rule"));
            checks.extend(backends(&found).await);
        }
        Ok(Routed::Rule(found)) => {
            let detail =
                format!("none of yours matches, and a route of namespace {} answers", found.route.name.namespace);
            checks.push(
                Finding::Warning { detail, fix: "Add a rule for this path if it should be yours.".into() }.of("rule"),
            );
        }
        Ok(Routed::UseHttps) => checks.push(Finding::ok("the visitor is redirected to HTTPS").of("rule")),
        Err(refusal) => checks.push(refused(refusal).of("rule")),
    }
    Some(checks)
}

fn head_of(Question { url, method, headers }: &Question) -> Option<Parts> {
    let mut request = Request::builder().method(method.as_str()).uri(url);
    for (name, value) in headers {
        request = request.header(name, value);
    }
    let (mut head, ()) = request.body(()).ok()?.into_parts();
    head.headers.insert("x-forwarded-proto", head.uri.scheme_str()?.parse().ok()?);
    Some(head)
}

fn refused(refusal: Refusal) -> Finding {
    let fix = match refusal {
        Refusal::NoRoute => "Add a rule for this path, or check the methods and headers that the rules ask for.",
        Refusal::AmbiguousPath => "Send the path without dot segments, double slashes or encoded slashes.",
        _ => "The status of the hostname's routes says why.",
    };
    Finding::failed(format!("the router answers {}: {}", refusal.status().as_u16(), refusal.explanation()), fix)
}

fn rule(found: &Found) -> Finding {
    let path = match &found.matched().path {
        PathMatch::Prefix(prefix) if prefix.is_empty() => "/",
        path => path.text(),
    };
    let name = &found.route.name.route;
    let mut steps =
        vec![if name.is_empty() { "no route is open here".into() } else { format!("{path} of route {name}") }];
    for filter in &found.rule().filters {
        match filter {
            Filter::Withhold => return Finding::failed(format!("{} is closed, and answers 503", steps[0]), SEE_STATUS),
            Filter::Guard => steps.push("checks the visitor's address or password".into()),
            Filter::ForwardAuth(_) => steps.push("asks an authentication service".into()),
            Filter::RateLimit(_) => steps.push("has a rate limit".into()),
            Filter::Respond(status) | Filter::RespondWith { status, .. } if *status >= 400 => {
                return Finding::failed(
                    format!("{} answers {status} itself", steps[0]),
                    "Change that rule if it should not.",
                );
            }
            Filter::Respond(status) | Filter::RespondWith { status, .. } => {
                steps.push(format!("answers {status} itself"))
            }
            Filter::Redirect(_) | Filter::RedirectTo { .. } => steps.push("redirects".into()),
            filter if filter.changes_path() => steps.push("rewrites the path".into()),
            _ => {}
        }
    }
    let has_answer = found.rule().filters.iter().any(Filter::answers_itself);
    match has_answer || !found.rule().backends.is_empty() {
        true => Finding::ok(steps.join(", ")),
        false => Finding::failed(format!("{} has no backend that can be used, and answers 500", steps[0]), SEE_STATUS),
    }
}

async fn backends(found: &Found) -> Vec<Check> {
    let rule = found.rule();
    let for_auth = rule.forward_auths().map(|auth| ("auth", auth.destination));
    let reached = rule.backends.iter().filter(|it| it.weight > 0 || rule.canary.is_some());
    let all = for_auth.chain(reached.map(|backend| ("backend", backend.destination)));
    let check = async |(name, destination): (&str, usize)| match found.backend(destination) {
        Some(backend) => examine(backend).await.of(name),
        None => Finding::failed("its Service cannot be used, so its requests get 500", SEE_STATUS).of(name),
    };
    join_all(all.take(MAX_PROBED_BACKENDS).map(check)).await
}

async fn examine(backend: &Backend) -> Finding {
    let (to, endpoints) = (backend.destination(), backend.endpoints());
    if endpoints.is_empty() {
        let fix =
            "Check that the Service's selector matches pods, that those are ready, and that they have its targetPort.";
        return Finding::failed(format!("{} has no ready pod, so visitors get 503", to.host), fix);
    }
    let probed = &endpoints[..endpoints.len().min(MAX_PROBED_PODS)];
    let probes = join_all(probed.iter().map(|endpoint| endpoint.probe())).await;
    let mut troubles = probed.iter().zip(&probes).filter_map(|(endpoint, probe)| {
        Some(match probe {
            Probe::Sound => return None,
            Probe::Refused => (
                format!("nothing listens on {endpoint}"),
                "Set the Service's targetPort to the port that the app listens on.",
            ),
            Probe::Unreachable(why) => {
                (format!("{endpoint} cannot be reached: {why}"), "Look for a NetworkPolicy that keeps the router out.")
            }
            Probe::SpeaksTls => (
                format!("{endpoint} speaks TLS, and is sent plain HTTP"),
                "Give a route a BackendTLSPolicy, an Ingress the backend-protocol HTTPS, or a Tunnel the scheme https.",
            ),
            Probe::TlsFailed(why) => (
                format!("TLS with {endpoint} fails: {why}"),
                "Check that the app speaks TLS there, and its certificate's name and authority.",
            ),
        })
    });
    match (troubles.next(), backend.streak.last_failures()) {
        (Some((detail, fix)), _) if !probes.contains(&Probe::Sound) => Finding::failed(detail, fix),
        (_, Some((count, cause))) => {
            Finding::failed(format!("the last {count} of its requests failed: {cause}"), "Read the app's own log.")
        }
        (Some((detail, fix)), None) => Finding::Warning { detail, fix: fix.into() },
        (None, None) if endpoints[0].pod().is_none() => {
            Finding::ok(format!("{}:{} accepts connections", to.host, to.port))
        }
        (None, None) => {
            Finding::ok(format!("{}:{} accepts connections; ready pods: {}", to.host, to.port, endpoints.len()))
        }
    }
}
