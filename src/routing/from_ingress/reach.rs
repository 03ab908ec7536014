//! The requests that a path of an Ingress might match, under any controller's reading of it.
//!
//! When a restricted path cannot be served, all of those requests are closed. They must not fall through to another
//! Ingress's open `/`, which may lead to the same app.

use k8s_openapi::api::networking::v1::HTTPIngressPath;

use super::annotations::{LocationPath, Options};
use crate::{
    resource::WithheldType,
    routing::model::widest_match,
    table::{Match, PathMatch, Rank, path::canonical},
};

/// The requests to close if a path cannot be served.
#[derive(Clone, Debug, PartialEq)]
pub struct Reach {
    pub path: String,
    pub kind: WithheldType,
    /// With no rank, a longer path takes precedence. A pattern that is not understood ranks first.
    rank: Option<Rank>,
}

impl Reach {
    pub fn of(rule: &HTTPIngressPath, options: &Options) -> Self {
        let (path, kind) = widest_match(rule.path.as_deref().unwrap_or_default(), rule.path_type == "Exact");
        // nginx, Traefik and others let /admin match /administrator too.
        let is_string_prefix = options.uses_regex || rule.path_type == "ImplementationSpecific";
        match kind {
            WithheldType::StartsWith => Self { path, kind, rank: Some(Rank::First) },
            WithheldType::Prefix if is_string_prefix && rule.path.as_ref() == Some(&path) && !path.ends_with('/') => {
                Self { path, kind: WithheldType::StartsWith, rank: None }
            }
            _ => Self { path, kind, rank: None },
        }
    }

    pub fn of_location(path: &LocationPath) -> Self {
        match path {
            LocationPath::Exact(path) => Self { path: path.clone(), kind: WithheldType::Exact, rank: None },
            LocationPath::StartsWith(path) => Self { path: path.clone(), kind: WithheldType::StartsWith, rank: None },
            LocationPath::Regex(text, _) if text.starts_with('^') => {
                let (path, _) = widest_match(text, false);
                Self { path, ..Self::everything() }
            }
            LocationPath::Regex(..) => Self::everything(),
        }
    }

    /// Every request, ahead of all other paths.
    pub fn everything() -> Self {
        Self { path: "/".into(), kind: WithheldType::StartsWith, rank: Some(Rank::First) }
    }

    /// Every request that no longer path takes.
    pub fn all_below_root() -> Self {
        Self { path: "/".into(), kind: WithheldType::Prefix, rank: None }
    }

    /// Every request that no other match takes, as for a default backend.
    pub fn fallback() -> Self {
        Self { rank: Some(Rank::Last), ..Self::all_below_root() }
    }

    /// Only `/` itself.
    pub fn root() -> Self {
        Self { kind: WithheldType::Exact, ..Self::all_below_root() }
    }

    pub fn as_match(&self) -> Match {
        let text = canonical(&self.path).into_owned();
        let path = match self.kind {
            WithheldType::Prefix => PathMatch::Prefix(text.trim_end_matches('/').into()),
            WithheldType::Exact => PathMatch::Exact(text),
            WithheldType::StartsWith => PathMatch::StartsWith(text),
        };
        Match { path, rank: self.rank, is_restricted: true, ..Match::default() }
    }
}
