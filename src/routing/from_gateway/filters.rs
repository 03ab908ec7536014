//! An HTTPRoute's filters. An unknown filter or field is an error, since it may be what keeps strangers out.

use http::{
    header::{CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE},
    uri::PathAndQuery,
};
use serde::Deserialize;
use serde_json::{Value, from_value};

use crate::{
    routing::model::Reference,
    table::{self, Cors, Filter, HeaderChanges, Name, PathChange, Redirect},
};

#[derive(Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase", deny_unknown_fields)]
enum Written {
    RequestHeaderModifier {
        request_header_modifier: Modifier,
    },
    ResponseHeaderModifier {
        response_header_modifier: Modifier,
    },
    RequestMirror {
        request_mirror: Mirror,
    },
    RequestRedirect {
        request_redirect: RedirectSpec,
    },
    #[serde(rename = "URLRewrite")]
    UrlRewrite {
        url_rewrite: Rewrite,
    },
    #[serde(rename = "CORS")]
    Cors {
        cors: CorsSpec,
    },
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Modifier {
    set: Vec<Header>,
    add: Vec<Header>,
    remove: Vec<Name>,
}

#[derive(Deserialize)]
struct Header {
    name: Name,
    value: table::Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Mirror {
    backend_ref: Reference,
    percent: Option<u32>,
    fraction: Option<Fraction>,
}

#[derive(Deserialize)]
struct Fraction {
    numerator: u32,
    denominator: Option<u32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RedirectSpec {
    scheme: Option<Scheme>,
    hostname: Option<String>,
    path: Option<PathSpec>,
    port: Option<u16>,
    status_code: Option<u16>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Scheme {
    Http,
    Https,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rewrite {
    hostname: Option<table::Value>,
    path: Option<PathSpec>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
enum PathSpec {
    ReplaceFullPath { replace_full_path: String },
    ReplacePrefixMatch { replace_prefix_match: String },
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct CorsSpec {
    allow_origins: Vec<String>,
    allow_credentials: bool,
    allow_methods: Vec<String>,
    allow_headers: Vec<String>,
    expose_headers: Vec<String>,
    max_age: Option<u32>,
}

/// `destination` returns a backend's index among the route's backends.
pub fn read(written: Vec<Value>, destination: &mut impl FnMut(Reference) -> usize) -> Result<Vec<Filter>, String> {
    let mut one = |written: Value| {
        Ok(match from_value(written).map_err(|error| format!("a filter is not supported: {error}"))? {
            Written::RequestHeaderModifier { request_header_modifier: it } => Filter::RequestHeaders(changes(it)?),
            Written::ResponseHeaderModifier { response_header_modifier: it } => Filter::ResponseHeaders(changes(it)?),
            Written::RequestMirror { request_mirror: Mirror { backend_ref, percent, fraction } } => {
                let share = fraction.map(|it| (it.numerator, it.denominator.unwrap_or(100)));
                let (numerator, denominator) = share.unwrap_or((percent.unwrap_or(100), 100));
                Filter::Mirror { destination: destination(backend_ref), numerator, denominator }
            }
            Written::RequestRedirect { request_redirect: it } => Filter::Redirect(Redirect {
                status: it.status_code.unwrap_or(302),
                is_https: it.scheme.map(|scheme| scheme == Scheme::Https),
                host: it.hostname,
                port: it.port,
                path: it.path.map(path).transpose()?,
            }),
            Written::UrlRewrite { url_rewrite: it } => {
                Filter::Rewrite { host: it.hostname, path: it.path.map(path).transpose()? }
            }
            Written::Cors { cors: it } => Filter::Cors(cors(it)?.into()),
        })
    };
    written.into_iter().map(&mut one).collect()
}

fn changes(Modifier { set, add, remove }: Modifier) -> Result<HeaderChanges, String> {
    set.iter().chain(&add).map(|header| &header.name).chain(&remove).try_for_each(check_changeable)?;
    let pairs = |headers: Vec<Header>| headers.into_iter().map(|header| (header.name, header.value)).collect();
    Ok(HeaderChanges { set: pairs(set), add: pairs(add), remove })
}

pub fn check_changeable(Name(name): &Name) -> Result<(), String> {
    if [CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE].contains(name) {
        return Err(format!("header {name} says where a message ends, and cannot be changed"));
    }
    Ok(())
}

fn path(spec: PathSpec) -> Result<PathChange, String> {
    let (text, change): (String, fn(String) -> PathChange) = match spec {
        PathSpec::ReplaceFullPath { replace_full_path } => (replace_full_path, PathChange::Whole),
        PathSpec::ReplacePrefixMatch { replace_prefix_match } => (replace_prefix_match, PathChange::Prefix),
    };
    let is_a_path = text.starts_with('/') && text.parse::<PathAndQuery>().is_ok_and(|it| it.path() == text);
    match text.is_empty() || is_a_path {
        true => Ok(change(text)),
        false => Err(format!("{text:?} is not a path: begin it with /, and leave out spaces, ? and #")),
    }
}

fn cors(spec: CorsSpec) -> Result<Cors, String> {
    let list = |items: Vec<String>| (!items.is_empty()).then(|| items.join(", ").try_into()).transpose();
    // A browser leaves out the usual port.
    let tidy = |origin: &String| {
        let usual = if origin.starts_with("https:") { ":443" } else { ":80" };
        origin.strip_suffix(usual).unwrap_or(origin).to_lowercase()
    };
    Ok(Cors {
        is_narrow: false,
        origins: spec.allow_origins.iter().map(tidy).collect(),
        methods: list(spec.allow_methods)?,
        headers: list(spec.allow_headers)?,
        exposed: list(spec.expose_headers)?,
        allows_credentials: spec.allow_credentials,
        max_age: spec.max_age.unwrap_or(5),
    })
}
