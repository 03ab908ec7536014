//! Which pod a request belongs to, by its session or by a hash. No I/O.

use std::borrow::Cow;

use chrono::Utc;
use http::{HeaderMap, HeaderValue, header::SET_COOKIE, request::Parts};

use super::pod::{PodId, stable_hash};
use crate::{
    matching::Matcher,
    router::visit::Visit,
    table::{Balancing, Carrier, KeyPart, Session},
};

/// A browser sends one cookie of a name for each path that has set one.
const MAX_TOKENS: usize = 8;

#[derive(Clone, Copy)]
pub enum Preference {
    LessLoaded,
    RoundRobin,
    Pod(PodId),
    Hash { key: u64, pods: usize },
}

/// The preference of a request that has no session.
pub fn preference(balancing: Option<&Balancing>, visit: &Visit, request: &Parts) -> Preference {
    match balancing {
        None | Some(Balancing::Session(_)) => Preference::LessLoaded,
        Some(Balancing::RoundRobin) => Preference::RoundRobin,
        Some(Balancing::Hash { key, pods }) => {
            let parts: Vec<Cow<[u8]>> = key.iter().filter_map(|part| key_part(part, visit, request)).collect();
            match parts.concat() {
                // Otherwise all the requests that lack the key would go to one pod.
                key if key.is_empty() => Preference::LessLoaded,
                key => Preference::Hash { key: stable_hash(&key), pods: *pods as usize },
            }
        }
    }
}

fn key_part<'a>(part: &'a KeyPart, visit: &'a Visit, request: &'a Parts) -> Option<Cow<'a, [u8]>> {
    let matcher = Matcher::new(request);
    match part {
        KeyPart::VisitorAddress => Some(visit.address?.to_canonical().to_string().into_bytes().into()),
        KeyPart::Host => Some(visit.host.as_bytes().into()),
        KeyPart::Path => Some(request.uri.path().as_bytes().into()),
        KeyPart::Query => Some(request.uri.query()?.as_bytes().into()),
        KeyPart::Header(name) => matcher.header(&name.0),
        KeyPart::Cookie(name) => matcher.cookies(name).next().map(Into::into),
        KeyPart::Parameter(name) => matcher.parameter(name).map(Into::into),
    }
}

/// The pods that a request's tokens name. A token is a pod's id and the time of its issue.
pub fn named_pods(session: &Session, request: &Parts) -> Vec<PodId> {
    let tokens: Vec<&[u8]> = match &session.carrier {
        Carrier::Header(name) => request.headers.get(&name.0).map(HeaderValue::as_bytes).into_iter().collect(),
        Carrier::Cookie { name, .. } => Matcher::new(request).cookies(name).take(MAX_TOKENS).collect(),
    };
    let read = |token: &[u8]| {
        let (id, issued_at) = str::from_utf8(token).ok()?.split_once('.')?;
        let age = Utc::now().timestamp().saturating_sub(issued_at.parse().ok()?);
        let is_current = session.lifetime_seconds.is_none_or(|lifetime| age.unsigned_abs() <= lifetime);
        u64::from_str_radix(id, 16).ok().filter(|_| is_current).map(PodId)
    };
    tokens.into_iter().filter_map(read).collect()
}

pub fn issue_token(session: &Session, pod: PodId, visit: &Visit, response: &mut HeaderMap) {
    let token = format!("{:016x}.{}", pod.0, Utc::now().timestamp());
    match &session.carrier {
        Carrier::Header(name) => response.extend(token.parse().ok().map(|token| (name.0.clone(), token))),
        Carrier::Cookie { name, attributes } => {
            let attributes = String::from(attributes.clone());
            let secure = if visit.is_https && !attributes.contains("; Secure") { "; Secure" } else { "" };
            if let Ok(cookie) = format!("{name}={token}{attributes}; HttpOnly{secure}").parse() {
                response.append(SET_COOKIE, cookie);
            }
        }
    }
}
