//! The matches of an HTTPRoute or a GRPCRoute.

use serde::Deserialize;
use serde_json::Value;

use crate::{
    routing::model::widest_match,
    table::{Match, Name, PathMatch, Pattern, Rank, Text, path},
};

const MAX_PATTERNS: usize = 128;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct HttpMatch {
    path: Option<Condition>,
    headers: Vec<Condition>,
    query_params: Vec<Condition>,
    method: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct GrpcMatch {
    method: Option<GrpcMethod>,
    headers: Vec<Condition>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct GrpcMethod {
    #[serde(rename = "type")]
    kind: Option<String>,
    service: String,
    method: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Condition {
    #[serde(rename = "type")]
    kind: Option<String>,
    name: String,
    value: String,
}

/// Reads the matches of one route, and counts their regular expressions.
#[derive(Default)]
pub struct MatchReader {
    patterns: usize,
}

/// A restriction on every path that an unusable match may have meant.
pub fn widest(written: &Value) -> Match {
    let path_text = written["path"]["value"].as_str().unwrap_or_default();
    if matches!(written["path"]["type"].as_str(), None | Some("PathPrefix" | "Exact")) && !path_text.is_empty() {
        let path = PathMatch::Prefix(path::canonical(path_text.trim_end_matches('/')).into());
        return Match { path, is_restricted: true, ..Match::default() };
    }
    let grpc_path = written["method"]["service"].as_str().map(|service| format!("/{service}"));
    let (start, _) = widest_match(grpc_path.as_deref().unwrap_or(path_text), false);
    Match { path: PathMatch::StartsWith(path::canonical(&start).into()), ..Match::everything() }
}

impl MatchReader {
    pub fn http(&mut self, written: &Value) -> Result<Match, String> {
        let spec = HttpMatch::deserialize(written).map_err(|error| error.to_string())?;
        let mut read = Match { method: spec.method, headers: self.headers(spec.headers)?, ..Match::default() };
        if let Some(Condition { kind, value, .. }) = spec.path {
            read.path = match kind.as_deref() {
                None | Some("PathPrefix") => PathMatch::Prefix(path::canonical(value.trim_end_matches('/')).into()),
                Some("Exact") => PathMatch::Exact(path::canonical(&value).into()),
                Some("RegularExpression") => PathMatch::Regex(self.pattern(value)?),
                Some(other) => return Err(format!("path type {other} is not known")),
            };
        }
        for parameter in spec.query_params {
            read.query.push((parameter.name.clone(), self.text(parameter)?));
        }
        Ok(read)
    }

    /// A call's path is `/SERVICE/METHOD`.
    pub fn grpc(&mut self, written: &Value) -> Result<Match, String> {
        let spec = GrpcMatch::deserialize(written).map_err(|error| error.to_string())?;
        let GrpcMethod { kind, service, method } = spec.method.unwrap_or_default();
        let segment = |text: &str| if text.is_empty() { "[^/]+".into() } else { format!("(?:{text})") };
        let path = match (kind.as_deref().unwrap_or("Exact"), service.as_str(), method.as_str()) {
            (_, "", "") => PathMatch::default(),
            ("Exact", _, "") => PathMatch::Prefix(format!("/{service}")),
            // The CRD allows only letters, digits and underscores in a method's name.
            ("Exact", "", _) => PathMatch::Regex(self.pattern(format!("/[^/]+/{method}"))?),
            ("Exact", ..) => PathMatch::Exact(format!("/{service}/{method}")),
            ("RegularExpression", ..) => {
                // Each is checked alone first, or `a)|(b` would get out of its group.
                Pattern::checked(service.clone()).and(Pattern::checked(method.clone()))?;
                PathMatch::Regex(self.pattern(format!("/{}/{}", segment(&service), segment(&method)))?)
            }
            (other, ..) => return Err(format!("match type {other} is not known")),
        };
        // A longer name of a service wins, so an expression must not go ahead of every prefix.
        let rank = matches!(path, PathMatch::Regex(_)).then_some(Rank::Length(service.len() as u16 + 1));
        Ok(Match { path, rank, headers: self.headers(spec.headers)?, ..Match::default() })
    }

    /// Of two conditions on the same header, the first counts.
    fn headers(&mut self, conditions: Vec<Condition>) -> Result<Vec<(Name, Text)>, String> {
        let mut headers: Vec<(Name, Text)> = Vec::new();
        for condition in conditions {
            let name = condition.name.clone().try_into()?;
            if headers.iter().all(|(earlier, _)| *earlier != name) {
                headers.push((name, self.text(condition)?));
            }
        }
        Ok(headers)
    }

    fn text(&mut self, Condition { kind, value, .. }: Condition) -> Result<Text, String> {
        match kind.as_deref() {
            None | Some("Exact") => Ok(Text::Exact(value)),
            Some("RegularExpression") => self.pattern(value).map(Text::Regex),
            Some(other) => Err(format!("match type {other} is not known")),
        }
    }

    fn pattern(&mut self, text: String) -> Result<Pattern, String> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(format!("a route may have {MAX_PATTERNS} regular expressions"));
        }
        Pattern::checked(text)
    }
}
