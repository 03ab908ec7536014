//! The annotations of ingress-nginx for balancing over a Service's pods, and for retries.

use http::HeaderName;

use super::{
    options::Options,
    session_cookie::{SessionCookie, attribute},
};
use crate::routing::from_annotations::{
    Reader,
    values::{self, flag, number},
};
use crate::{
    annotations::items,
    table::{Balancing, KeyPart, Repeatable, Retry},
};

const COOKIE_NAME: &str = "INGRESSCOOKIE";
const SUBSET_SIZE: u32 = 3;
const MAX_KEY_PARTS: usize = 8;

pub fn read(reader: &mut Reader, options: &mut Options) {
    options.uses_service_address = reader.optional("service-upstream", flag) == Some(true);
    options.session_cookie = session_cookie(reader);
    options.balancing = hash(reader).or_else(|| load_balance(reader));
    options.retry = next_upstream(reader);
}

fn session_cookie(reader: &mut Reader) -> Option<SessionCookie> {
    reader.optional("affinity", |text| match text {
        "cookie" => Ok(()),
        _ => Err(format!("{text:?} is not served; cookie is")),
    })?;
    let name = reader.optional("session-cookie-name", |text| match text.parse::<HeaderName>() {
        Ok(_) => attribute(text),
        Err(_) => Err(format!("{text:?} cannot be the name of a cookie")),
    });
    let max_age = reader.optional("session-cookie-max-age", number);
    let max_age = max_age.or_else(|| reader.optional("session-cookie-expires", number));
    let same_site = reader.optional("session-cookie-samesite", |text| {
        let known = ["None", "Lax", "Strict"].into_iter().find(|it| it.eq_ignore_ascii_case(text));
        known.ok_or_else(|| format!("{text:?} is not None, Lax or Strict"))
    });
    let attributes = [
        reader.optional("session-cookie-domain", attribute).map(|domain| format!("; Domain={domain}")),
        max_age.map(|seconds| format!("; Max-Age={seconds}")),
        same_site.map(|policy| format!("; SameSite={policy}")),
        (reader.optional("session-cookie-secure", flag) == Some(true)).then(|| "; Secure".into()),
    ];
    Some(SessionCookie {
        name: name.unwrap_or(COOKIE_NAME).into(),
        path: reader.optional("session-cookie-path", attribute).map(Into::into),
        attributes: attributes.into_iter().flatten().collect(),
        moves_on_failure: reader.optional("session-cookie-change-on-failure", flag) == Some(true),
    })
}

fn hash(reader: &mut Reader) -> Option<Balancing> {
    let key = reader.optional("upstream-hash-by", key)?;
    let pods = match reader.optional("upstream-hash-by-subset", flag) {
        Some(true) => reader.optional("upstream-hash-by-subset-size", number).filter(|&size| size > 0),
        _ => Some(1),
    };
    Some(Balancing::Hash { key, pods: pods.unwrap_or(SUBSET_SIZE) })
}

/// The text between the variables is the same for every request, so it is left out.
fn key(text: &str) -> Result<Vec<KeyPart>, String> {
    let mut parts = Vec::new();
    for (name, _) in values::variables(text) {
        parts.extend(match (name, name.split_once('_')) {
            ("remote_addr" | "binary_remote_addr" | "http_x_forwarded_for", _) => vec![KeyPart::VisitorAddress],
            ("host" | "best_http_host", _) => vec![KeyPart::Host],
            ("uri", _) => vec![KeyPart::Path],
            ("args" | "query_string", _) => vec![KeyPart::Query],
            ("request_uri", _) => vec![KeyPart::Path, KeyPart::Query],
            (_, Some(("http", header))) => vec![KeyPart::Header(attribute(header)?.replace('_', "-").try_into()?)],
            (_, Some(("cookie", cookie))) => vec![KeyPart::Cookie(attribute(cookie)?.into())],
            (_, Some(("arg", parameter))) => vec![KeyPart::Parameter(attribute(parameter)?.into())],
            _ => {
                let known = "$remote_addr, $host, $uri, $args, $request_uri, $http_*, $cookie_* and $arg_*";
                return Err(format!("${name:.64} is not known; {known} are"));
            }
        });
    }
    match parts.len() {
        1..=MAX_KEY_PARTS => Ok(parts),
        _ => Err(format!("name from 1 to {MAX_KEY_PARTS} variables, such as $remote_addr")),
    }
}

fn load_balance(reader: &mut Reader) -> Option<Balancing> {
    reader.optional("load-balance", |text| match text {
        "round_robin" => Ok(Some(Balancing::RoundRobin)),
        // Both avoid slow pods, as the router does by default.
        "ewma" | "least_conn" => Ok(None),
        _ => Err(format!("{text:?} is neither round_robin nor ewma")),
    })?
}

fn next_upstream(reader: &mut Reader) -> Option<Retry> {
    let conditions = reader.optional("proxy-next-upstream", conditions);
    let tries = reader.optional("proxy-next-upstream-tries", number);
    // As with the tries, 0 means no limit.
    let window_seconds = reader.optional("proxy-next-upstream-timeout", number).filter(|&seconds| seconds > 0);
    if conditions.is_none() && tries.is_none() && window_seconds.is_none() {
        return None;
    }
    let retry = conditions.unwrap_or(Retry { methods: Repeatable::Idempotent, ..Retry::USUAL.clone() });
    let tries = tries.map_or(retry.tries, |tries| match u8::try_from(tries) {
        Ok(tries @ 1..=Retry::MAX_TRIES) => tries,
        _ => Retry::MAX_TRIES,
    });
    Some(Retry { tries, window_ms: window_seconds.map(|seconds| u64::from(seconds) * 1000), ..retry })
}

fn conditions(list: &str) -> Result<Retry, String> {
    let never = Retry { after_error: false, after_timeout: false, ..Retry::USUAL.clone() };
    let mut retry = Retry { methods: Repeatable::Idempotent, ..never.clone() };
    for word in items(list) {
        match (word, word.strip_prefix("http_").map(str::parse)) {
            ("off", _) => return Ok(never),
            ("error" | "invalid_header", _) => retry.after_error = true,
            ("timeout", _) => retry.after_timeout = true,
            ("non_idempotent", _) => retry.methods = Repeatable::Any,
            (_, Some(Ok(status @ 400..=599))) if retry.after_statuses.contains(&status) => {}
            (_, Some(Ok(status @ 400..=599))) => retry.after_statuses.push(status),
            _ => {
                return Err(format!(
                    "{word:?} is not error, timeout, invalid_header, http_STATUS, non_idempotent or off"
                ));
            }
        }
    }
    Ok(retry)
}
