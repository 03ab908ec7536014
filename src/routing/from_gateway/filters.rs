//! Converts the filters of an HTTPRoute or a GRPCRoute to the table's filters.
//!
//! An unknown filter or field is an error, since it may be a restriction on who gets in.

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

/// A filter as it is written in a route. The types below mirror the Gateway API's schema.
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

/// The Gateway API's HTTPHeaderFilter.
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

/// `matches` are those of the filters' rule. `add_backend` returns a backend's index among the route's backends.
pub fn read(
    raw_filters: Vec<Value>,
    matches: &[Match],
    add_backend: &mut impl FnMut(Reference, Purpose) -> usize,
) -> Result<Vec<Filter>, String> {
    let mut filters = Vec::new();
    for raw in raw_filters {
        let filter = match from_value(raw).map_err(|error| format!("a filter is not supported: {error}"))? {
            Written::RequestHeaderModifier { request_header_modifier } => {
                Filter::RequestHeaders(header_changes(request_header_modifier)?)
            }
            Written::ResponseHeaderModifier { response_header_modifier } => {
                Filter::ResponseHeaders(header_changes(response_header_modifier)?)
            }
            Written::RequestMirror { request_mirror } => mirror(request_mirror, add_backend),
            Written::RequestRedirect { request_redirect } => Filter::Redirect(redirect(request_redirect)?),
            // A path with capture groups needs a template, so the host is rewritten by a filter of its own.
            Written::UrlRewrite {
                url_rewrite: Rewrite { hostname, path: Some(PathSpec::ReplaceFullPath { replace_full_path: text }) },
            } if refers_to_group(&text) => {
                if hostname.is_some() {
                    filters.push(Filter::Rewrite { host: hostname, path: None });
                }
                Filter::RewriteTo(template_with_groups(&text, matches)?)
            }
            Written::UrlRewrite { url_rewrite: Rewrite { hostname, path } } => {
                Filter::Rewrite { host: hostname, path: path.map(path_change).transpose()? }
            }
            Written::Cors { cors: spec } => Filter::Cors(cors(spec)?.into()),
            Written::ExternalAuth { external_auth } => {
                Filter::ForwardAuth(forward_auth(external_auth, add_backend)?.into())
            }
        };
        filters.push(filter);
    }
    Ok(filters)
}

fn mirror(spec: Mirror, add_backend: &mut impl FnMut(Reference, Purpose) -> usize) -> Filter {
    let (numerator, denominator) = match spec.fraction {
        Some(fraction) => (fraction.numerator, fraction.denominator.unwrap_or(100)),
        None => (spec.percent.unwrap_or(100), 100),
    };
    let destination = add_backend(spec.backend_ref, Purpose::Requests);
    Filter::Mirror { destination, numerator, denominator, request: None }
}

fn redirect(spec: RedirectSpec) -> Result<Redirect, String> {
    Ok(Redirect {
        status: spec.status_code.unwrap_or(302),
        is_https: spec.scheme.map(|scheme| scheme == Scheme::Https),
        host: spec.hostname,
        port: spec.port,
        path: spec.path.map(path_change).transpose()?,
    })
}

fn forward_auth(
    spec: AuthSpec,
    add_backend: &mut impl FnMut(Reference, Purpose) -> usize,
) -> Result<ForwardAuth, String> {
    if spec.protocol != "HTTP" || spec.grpc.is_some() {
        return Err("ExternalAuth is served only with protocol HTTP".into());
    }
    let HttpAuthSpec { path: prefix, allowed_headers, allowed_response_headers } = spec.http;
    allowed_response_headers.iter().try_for_each(check_changeable)?;
    check_path(&prefix)?;
    let max_body_bytes = spec.forward_body.unwrap_or_default().max_size;
    Ok(ForwardAuth {
        destination: add_backend(spec.backend_ref, Purpose::Authentication),
        protocol: AuthProtocol::ExternalAuth { passed: allowed_headers, max_body_bytes },
        target: Template::target_after(prefix.trim_end_matches('/')),
        edits: Vec::new(),
        returned: allowed_response_headers,
        yields_to_guard: false,
    })
}

/// Whether a path has any of `$1` to `$9`. ingress2gateway copies those from `rewrite-target`.
fn refers_to_group(text: &str) -> bool {
    values::variables(text).any(|(name, _)| name.parse::<usize>().is_ok_and(|number| number > 0))
}

/// Parses a path that refers to capture groups. Every match of the rule must have each of those groups.
fn template_with_groups(text: &str, matches: &[Match]) -> Result<Template, String> {
    let template = values::template(text)?;
    let has_group = |path: &PathMatch, number: usize| match path {
        PathMatch::Regex(pattern) => number <= pattern.group_count(),
        _ => false,
    };
    for piece in &template.0 {
        if let Piece::Group(number) = piece
            && !matches.iter().all(|rule_match| has_group(&rule_match.path, *number))
        {
            return Err(format!(
                "{text:?} needs each path of its rule to be a RegularExpression with group {number}; a plain $ is %24"
            ));
        }
    }
    Ok(template)
}

fn header_changes(Modifier { set, add, remove }: Modifier) -> Result<HeaderChanges, String> {
    set.iter().chain(&add).map(|header| &header.name).chain(&remove).try_for_each(check_changeable)?;
    let pairs = |headers: Vec<Header>| headers.into_iter().map(|header| (header.name, header.value)).collect();
    Ok(HeaderChanges { set: pairs(set), add: pairs(add), remove })
}

fn path_change(spec: PathSpec) -> Result<PathChange, String> {
    let (text, change): (String, fn(String) -> PathChange) = match spec {
        PathSpec::ReplaceFullPath { replace_full_path } => (replace_full_path, PathChange::Whole),
        PathSpec::ReplacePrefixMatch { replace_prefix_match } => (replace_prefix_match, PathChange::Prefix),
    };
    if refers_to_group(&text) {
        return Err(format!("{text:?} has a group, which only a URLRewrite's replaceFullPath may; a plain $ is %24"));
    }
    check_path(&text)?;
    Ok(change(text))
}

fn check_path(text: &str) -> Result<(), String> {
    let is_a_path = text.starts_with('/') && text.parse::<PathAndQuery>().is_ok_and(|parsed| parsed.path() == text);
    if !text.is_empty() && !is_a_path {
        return Err(format!("{text:?} is not a path: begin it with /, and leave out spaces, ? and #"));
    }
    Ok(())
}

fn cors(spec: CorsSpec) -> Result<Cors, String> {
    let list = |items: Vec<String>| if items.is_empty() { Ok(None) } else { items.join(", ").try_into().map(Some) };
    Ok(Cors {
        is_narrow: false,
        origins: spec.allow_origins.iter().map(|origin| Cors::canonical_origin(origin)).collect(),
        methods: list(spec.allow_methods)?,
        headers: list(spec.allow_headers)?,
        exposed: list(spec.expose_headers)?,
        allows_credentials: spec.allow_credentials,
        max_age: spec.max_age.unwrap_or(5),
    })
}
