//! The filters of an HTTPRoute or a GRPCRoute. An unknown filter or field is an error, since it may be what keeps strangers out.

use http::uri::PathAndQuery;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, from_value};

use crate::{
    routing::{
        from_annotations::values::{self, check_changeable},
        model::{Purpose, Reference},
    },
    table::{
        self, AuthProtocol, Cors, Filter, ForwardAuth, HeaderChanges, Match, Name, PathChange, PathMatch, Piece,
        Redirect, Template,
    },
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
    ExternalAuth {
        external_auth: AuthSpec,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct AuthSpec {
    protocol: String,
    backend_ref: Reference,
    #[serde(default)]
    http: HttpAuthSpec,
    grpc: Option<IgnoredAny>,
    forward_body: Option<ForwardBody>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct HttpAuthSpec {
    path: String,
    allowed_headers: Vec<Name>,
    allowed_response_headers: Vec<Name>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct ForwardBody {
    max_size: u16,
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

/// `matches` are those of the filters' rule. `destination` returns a backend's index among the route's backends.
pub fn read(
    written: Vec<Value>,
    matches: &[Match],
    destination: &mut impl FnMut(Reference, Purpose) -> usize,
) -> Result<Vec<Filter>, String> {
    let mut filters = Vec::new();
    for written in written {
        let filter = match from_value(written).map_err(|error| format!("a filter is not supported: {error}"))? {
            Written::RequestHeaderModifier { request_header_modifier: it } => Filter::RequestHeaders(changes(it)?),
            Written::ResponseHeaderModifier { response_header_modifier: it } => Filter::ResponseHeaders(changes(it)?),
            Written::RequestMirror { request_mirror: Mirror { backend_ref, percent, fraction } } => {
                let share = fraction.map(|it| (it.numerator, it.denominator.unwrap_or(100)));
                let (numerator, denominator) = share.unwrap_or((percent.unwrap_or(100), 100));
                let destination = destination(backend_ref, Purpose::Requests);
                Filter::Mirror { destination, numerator, denominator, request: None }
            }
            Written::RequestRedirect { request_redirect: it } => Filter::Redirect(Redirect {
                status: it.status_code.unwrap_or(302),
                is_https: it.scheme.map(|scheme| scheme == Scheme::Https),
                host: it.hostname,
                port: it.port,
                path: it.path.map(path).transpose()?,
            }),
            Written::UrlRewrite {
                url_rewrite: Rewrite { hostname, path: Some(PathSpec::ReplaceFullPath { replace_full_path: text }) },
            } if highest_group(&text).is_some() => {
                filters.extend(hostname.map(|host| Filter::Rewrite { host: Some(host), path: None }));
                Filter::RewriteTo(with_groups(&text, matches)?)
            }
            Written::UrlRewrite { url_rewrite: it } => {
                Filter::Rewrite { host: it.hostname, path: it.path.map(path).transpose()? }
            }
            Written::Cors { cors: it } => Filter::Cors(cors(it)?.into()),
            Written::ExternalAuth { external_auth: it } => Filter::ForwardAuth(auth(it, destination)?.into()),
        };
        filters.push(filter);
    }
    Ok(filters)
}

fn auth(spec: AuthSpec, destination: &mut impl FnMut(Reference, Purpose) -> usize) -> Result<ForwardAuth, String> {
    if spec.protocol != "HTTP" || spec.grpc.is_some() {
        return Err("ExternalAuth is served only with protocol HTTP".into());
    }
    let HttpAuthSpec { path: prefix, allowed_headers, allowed_response_headers } = spec.http;
    allowed_response_headers.iter().try_for_each(check_changeable)?;
    check_path(&prefix)?;
    let max_body_bytes = spec.forward_body.unwrap_or_default().max_size;
    Ok(ForwardAuth {
        destination: destination(spec.backend_ref, Purpose::Authentication),
        protocol: AuthProtocol::ExternalAuth { passed: allowed_headers, max_body_bytes },
        target: Template::target_after(prefix.trim_end_matches('/')),
        edits: Vec::new(),
        returned: allowed_response_headers,
        yields_to_guard: false,
    })
}

/// The greatest number among the `$1` to `$9` of a path. ingress2gateway copies those from `rewrite-target`.
fn highest_group(text: &str) -> Option<usize> {
    values::variables(text).filter_map(|(name, _)| name.parse().ok()).filter(|&number| number > 0).max()
}

fn with_groups(text: &str, matches: &[Match]) -> Result<Template, String> {
    let template = values::template(text)?;
    let is_there = |number: usize| {
        matches.iter().all(|it| matches!(&it.path, PathMatch::Regex(pattern) if number <= pattern.group_count()))
    };
    match template.0.iter().find(|piece| matches!(piece, Piece::Group(number) if !is_there(*number))) {
        Some(Piece::Group(number)) => Err(format!(
            "{text:?} needs each path of its rule to be a RegularExpression with group {number}; a plain $ is %24"
        )),
        _ => Ok(template),
    }
}

fn changes(Modifier { set, add, remove }: Modifier) -> Result<HeaderChanges, String> {
    set.iter().chain(&add).map(|header| &header.name).chain(&remove).try_for_each(check_changeable)?;
    let pairs = |headers: Vec<Header>| headers.into_iter().map(|header| (header.name, header.value)).collect();
    Ok(HeaderChanges { set: pairs(set), add: pairs(add), remove })
}

fn path(spec: PathSpec) -> Result<PathChange, String> {
    let (text, change): (String, fn(String) -> PathChange) = match spec {
        PathSpec::ReplaceFullPath { replace_full_path } => (replace_full_path, PathChange::Whole),
        PathSpec::ReplacePrefixMatch { replace_prefix_match } => (replace_prefix_match, PathChange::Prefix),
    };
    if highest_group(&text).is_some() {
        return Err(format!("{text:?} has a group, which only a URLRewrite's replaceFullPath may; a plain $ is %24"));
    }
    check_path(&text)?;
    Ok(change(text))
}

fn check_path(text: &str) -> Result<(), String> {
    let is_a_path = text.starts_with('/') && text.parse::<PathAndQuery>().is_ok_and(|it| it.path() == text);
    match text.is_empty() || is_a_path {
        true => Ok(()),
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
