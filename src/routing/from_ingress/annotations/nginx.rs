//! Reads the annotations of ingress-nginx into an Ingress's [`Options`].
//!
//! An invalid value closes the Ingress if it is read with [`Reader::needed`]. With [`Reader::optional`] it is only a
//! warning.

use super::options::{Buffering, CanarySplit, Https, Options, Protocol};
use crate::routing::from_annotations::{
    Place, Reader, Url,
    values::{self, flag},
};
use crate::{
    annotations::items,
    resource::Hostname,
    routing::model::{Backend, OnFailure, edge_limits},
    table::{Canary, Cors, Filter, MirroredRequest, Pattern, Piece, Template, Text, Value},
};

// ingress-nginx's defaults.
const CORS_METHODS: &str = "GET, PUT, POST, DELETE, PATCH, OPTIONS";
const CORS_HEADERS: &str =
    "DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization";
const CORS_MAX_AGE: u32 = 1_728_000;

const MAX_ALIASES: usize = 100;

pub fn read(reader: &mut Reader, options: &mut Options) {
    backend(reader, options);
    paths(reader, options);
    redirects(reader, options);
    options.aliases = aliases(reader);
    options.mirror = mirror(reader);
    options.is_unlogged = reader.optional("enable-access-log", flag) == Some(false);
    options.custom_headers = reader.optional("custom-headers", reader.own_object("ConfigMap"));
    options.cors = cors(reader);
    options.canary = canary(reader);
    limits(reader, options);
}

fn limits(reader: &mut Reader, options: &mut Options) {
    options.connect_timeout_ms = reader.optional("proxy-connect-timeout", values::milliseconds);
    options.limits.send_ms = reader.optional("proxy-send-timeout", values::milliseconds);
    options.limits.read_ms = reader.optional("proxy-read-timeout", values::milliseconds);
    let body_bytes = reader.optional("proxy-body-size", values::bytes);
    options.limits.body_bytes = body_bytes.filter(|&bytes| bytes > 0);

    // Cloudflare has limits of its own, which no annotation can raise.
    if let Some(bytes) = body_bytes {
        let max_bytes = if bytes == 0 { u64::MAX } else { bytes };
        options.notes.extend(edge_limits::check_body("proxy-body-size", max_bytes));
    }
    if let Some(ms) = options.limits.read_ms {
        options.notes.extend(edge_limits::check_timeout("proxy-read-timeout", ms.into()));
    }
    if let Some(ms) = options.limits.send_ms {
        options.notes.extend(edge_limits::check_timeout("proxy-send-timeout", ms.into()));
    }

    options.buffering = match reader.optional("proxy-request-buffering", flag) {
        None => Buffering::WhileItKeepsComing,
        Some(true) => Buffering::WhileItFits,
        Some(false) => Buffering::Never,
    };
}

fn backend(reader: &mut Reader, options: &mut Options) {
    options.protocol = reader.needed("backend-protocol", Protocol::read).or(options.protocol);
    options.is_grpc = matches!(options.protocol, Some(Protocol::Http { is_http2: true, .. }));
    // Cloudflare ends the visitor's TLS, so the backend gets a TLS connection from the router.
    if reader.needed("ssl-passthrough", flag) == Some(true) {
        let is_http2 = matches!(options.protocol, Some(Protocol::Http { is_http2: true, .. }));
        options.protocol = Some(Protocol::Http { is_tls: true, is_http2 });
    }
    options.tls_secret = reader.secret("proxy-ssl-secret");
    options.verifies = reader.needed("proxy-ssl-verify", flag) == Some(true);
    options.server_name = reader.needed("proxy-ssl-name", values::server_name);
    let is_visitors_host = |text: &&str| matches!(*text, "$host" | "$http_host" | "$best_http_host");
    options.host_header = reader.text("upstream-vhost").filter(|text| !is_visitors_host(text)).map(Into::into);
}

fn paths(reader: &mut Reader, options: &mut Options) {
    options.rewrite = reader.needed("rewrite-target", |text| Ok((text.into(), values::template(text)?)));
    options.uses_regex = reader.needed("use-regex", flag) == Some(true) || options.rewrite.is_some();
    options.forwarded_prefix = reader.optional("x-forwarded-prefix", |text| match text.contains('$') {
        true => Err("variables are not served here".into()),
        false => values::header(text),
    });
}

fn redirects(reader: &mut Reader, options: &mut Options) {
    let is_url = |text: &str| ["http://", "https://", "$scheme://"].iter().any(|start| text.starts_with(start));
    if let Some((_, url)) = options.rewrite.take_if(|(text, _)| is_url(text)) {
        options.redirect = Some(Filter::RedirectTo { status: 302, url: with_query(url) });
    }
    for (name, default_status) in [("permanent-redirect", 301), ("temporal-redirect", 302)] {
        let status = reader.optional(&format!("{name}-code"), |text| match text.parse() {
            Ok(status @ 300..=308) => Ok(status),
            _ => Err(format!("{text:?} is not a status from 300 to 308")),
        });
        let url = reader.needed(name, |text| match is_url(text) {
            true => values::template(text),
            false => Err(format!("{text:?} does not begin with https:// or http://")),
        });
        if let Some(url) = url {
            options.redirect = Some(Filter::RedirectTo { status: status.unwrap_or(default_status), url });
        }
    }
    options.app_root = reader.optional("app-root", |text| match text.starts_with('/') && text != "/" {
        true => Ok(Filter::RedirectTo { status: 302, url: values::template(&format!("$scheme://${{host}}{text}"))? }),
        false => Err(format!("{text:?} is not a path below /")),
    });
    options.redirects_www = reader.optional("from-to-www-redirect", flag) == Some(true);
    options.https = match [reader.needed("force-ssl-redirect", flag), reader.needed("ssl-redirect", flag)] {
        [Some(true), _] => Https::Always,
        [_, Some(false)] => Https::Never,
        _ => Https::AtTlsHosts,
    };
}

/// Appends the request's query, as nginx's `rewrite` does unless the target has a query of its own.
fn with_query(Template(mut pieces): Template) -> Template {
    let has_query = |piece: &Piece| *piece == Piece::Query || matches!(piece, Piece::Text(text) if text.contains('?'));
    if !pieces.iter().any(has_query) {
        pieces.extend([Piece::QueryMark, Piece::Query]);
    }
    Template(pieces)
}

fn aliases(reader: &mut Reader) -> Vec<Hostname> {
    let list = reader.text("server-alias").unwrap_or_default();
    if items(list).count() > MAX_ALIASES {
        reader.warn("server-alias", &format!("only the first {MAX_ALIASES} names count"));
    }
    let mut hostnames = Vec::new();
    for name in items(list).take(MAX_ALIASES) {
        match name.parse::<Hostname>() {
            Ok(hostname) => hostnames.push(hostname),
            Err(error) => reader.warn("server-alias", &error.to_string()),
        }
    }
    hostnames
}

fn mirror(reader: &mut Reader) -> Option<(Backend, MirroredRequest)> {
    let namespace = reader.namespace;
    let (backend, target) = reader.optional("mirror-target", |text| match Url::read(text, namespace)? {
        Url { place: Place::Backend(backend), target, .. } => Ok((*backend, target)),
        Url { place: Place::OwnHost, .. } => Err("it must name another host than $host".into()),
    })?;
    let host = reader.optional("mirror-host", values::header).or_else(|| values::header(&backend.host()).ok())?;
    let has_body = reader.optional("mirror-request-body", flag) != Some(false);
    Some((Backend { on_failure: OnFailure::GoWithout, ..backend }, MirroredRequest { host, target, has_body }))
}

fn cors(reader: &mut Reader) -> Option<Cors> {
    if reader.optional("enable-cors", flag) != Some(true) {
        return None;
    }
    let origins = match reader.text("cors-allow-origin") {
        Some(_) => reader.optional("cors-allow-origin", parse_origins)?,
        None => vec!["*".into()],
    };
    let mut list_or = |name: &str, default: &str| -> Option<Value> {
        reader.optional(name, values::header).or_else(|| values::header(default).ok())
    };
    let methods = list_or("cors-allow-methods", CORS_METHODS);
    let headers = list_or("cors-allow-headers", CORS_HEADERS);
    let exposed = reader.optional("cors-expose-headers", values::header);
    // nginx answers any origin with an asterisk, with which browsers share no credentials.
    let allows_credentials =
        reader.optional("cors-allow-credentials", flag) != Some(false) && !origins.contains(&"*".into());
    let max_age = reader.optional("cors-max-age", values::number).unwrap_or(CORS_MAX_AGE);
    Some(Cors { origins, methods, headers, exposed, allows_credentials, max_age, is_narrow: true })
}

fn parse_origins(list: &str) -> Result<Vec<String>, String> {
    values::header(list)?;
    items(list).map(parse_origin).collect()
}

/// An origin as a browser sends it: in lower case, with no default port or final slash.
fn parse_origin(written: &str) -> Result<String, String> {
    let text = written.trim_end_matches('/');
    let has_valid_host =
        written.split_once("://").is_some_and(|(_, host)| !host.trim_start_matches("*.").contains('*'));
    if text != "*" && !has_valid_host {
        return Err(format!("{text:?} is not an origin, such as https://app.example.com"));
    }
    Ok(Cors::canonical_origin(text))
}

/// An Ingress whose `canary` cannot be read still counts as a canary, so that it takes no path of its own.
fn canary(reader: &mut Reader) -> Option<CanarySplit> {
    if reader.text("canary").is_none() || reader.needed("canary", flag) == Some(false) {
        return None;
    }
    let exact = reader.text("canary-by-header-value").map(|text| Text::Exact(text.into()));
    // nginx finds the pattern anywhere in the header, but a `Pattern` must match the whole text.
    let unanchored =
        |text: &str| Pattern::checked(text.into()).and(Pattern::checked(format!("(?s:.*)(?:{text})(?s:.*)")));
    let selector = Canary {
        header: reader.needed("canary-by-header", |text| text.to_owned().try_into()),
        value: exact.or_else(|| reader.needed("canary-by-header-pattern", unanchored).map(Text::Regex)),
        cookie: reader.text("canary-by-cookie").map(Into::into),
    };
    let total = reader.needed("canary-weight-total", values::number).unwrap_or_default().max(100);
    let weight = reader.needed("canary-weight", values::number).unwrap_or(0).min(total);
    Some(CanarySplit { selector, canary_weight: weight, main_weight: total - weight })
}
