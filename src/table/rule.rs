//! A rule of the routing table: which requests it matches, and which backends it sends them to.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::{Balancing, Filter, ForwardAuth, Name, Pattern, Retry, Text};

/// A rule with no backend to choose, and no filter that answers, gives status 500.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Rule {
    pub matches: Vec<Match>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
    pub backends: Vec<Backend>,
    /// The limit on the time to the end of the response.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Box<Limits>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub canary: Option<Box<Canary>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub balancing: Option<Box<Balancing>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Box<Retry>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Limits {
    pub body_bytes: Option<u64>,
    /// How long a backend may go without reading more of a request's body.
    pub send_ms: Option<u32>,
    /// How long a backend may be silent once it has the request.
    pub read_ms: Option<u32>,
}

/// Lets a request choose between a rule's main backend (the first) and its canary (the second), whatever their weights.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Canary {
    pub header: Option<Name>,
    /// The header's value that selects the canary. If None, the header says `always` or `never`, as the cookie does.
    pub value: Option<Text>,
    pub cookie: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Match {
    pub path: PathMatch,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<(Name, Text)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub query: Vec<(String, Text)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rank: Option<Rank>,
    /// Whether the match restricts access. Such a match wins a tie, and takes every spelling of its path.
    #[serde(rename = "isRestricted", skip_serializing_if = "std::ops::Not::not")]
    pub is_restricted: bool,
}

/// A match's precedence, where the kind and the length of its path do not decide that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Rank {
    First,
    /// Ranks as a prefix of this length.
    Length(u16),
    /// Ranks as a prefix of length `to`. Among other matches of that length, `from` decides.
    Lowered {
        from: u16,
        to: u16,
    },
    /// After the matches of every hostname that the request has.
    Last,
}

/// Matches a path in its [canonical](super::path::canonical) form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PathMatch {
    Exact(String),
    Regex(Pattern),
    /// Whole segments, with no final slash.
    Prefix(String),
    StartsWith(String),
}

impl PathMatch {
    /// Whether a path matches. `path` must be in its canonical form.
    pub fn takes(&self, path: &str) -> bool {
        match self {
            Self::Exact(text) => path == text,
            Self::Regex(pattern) => pattern.matches(path.as_bytes()),
            Self::Prefix(text) => path.strip_prefix(text).is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
            Self::StartsWith(text) => path.starts_with(text),
        }
    }

    /// How specific the match is: the length, less slashes, of the literal text that its paths start with.
    pub fn depth(&self) -> usize {
        match self {
            Self::Exact(text) | Self::Prefix(text) | Self::StartsWith(text) => super::depth::of_text(text.as_bytes()),
            Self::Regex(pattern) => pattern.depth(),
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Exact(text) | Self::Prefix(text) | Self::StartsWith(text) => text,
            Self::Regex(pattern) => pattern.as_str(),
        }
    }
}

impl Default for PathMatch {
    fn default() -> Self {
        Self::Prefix(String::new())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backend {
    /// An index into the route's destinations.
    pub destination: usize,
    pub weight: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
}

impl Match {
    /// A restriction on every request of a hostname.
    pub fn everything() -> Self {
        Self {
            path: PathMatch::StartsWith("/".into()),
            rank: Some(Rank::First),
            is_restricted: true,
            ..Self::default()
        }
    }

    /// Whether the match asks for more than a path.
    pub fn has_conditions(&self) -> bool {
        self.method.is_some() || !self.headers.is_empty() || !self.query.is_empty()
    }

    /// The match with the least value is tried first.
    pub fn precedence(&self) -> impl Ord + use<> {
        let (kind, length) = match (self.rank, &self.path) {
            (Some(Rank::First), _) => (0, 0),
            (None, PathMatch::Exact(path)) => (1, path.len()),
            (None, PathMatch::Regex(pattern)) => (2, pattern.as_str().len()),
            (None, PathMatch::Prefix(path) | PathMatch::StartsWith(path)) => (3, path.len()),
            (Some(Rank::Length(length) | Rank::Lowered { to: length, .. }), _) => (3, length.into()),
            (Some(Rank::Last), _) => (4, 0),
        };
        let length_as_written = if let Some(Rank::Lowered { from, .. }) = self.rank { from.into() } else { length };
        // Within one kind, the greatest value wins, compared from left to right.
        let specificity = (
            length,
            self.is_restricted,
            length_as_written,
            self.method.is_some(),
            self.headers.len(),
            self.query.len(),
        );
        (kind, Reverse(specificity))
    }

    fn regex_count(&self) -> usize {
        let texts = self.headers.iter().map(|(_, text)| text).chain(self.query.iter().map(|(_, text)| text));
        texts.filter(|text| matches!(text, Text::Regex(_))).count()
            + usize::from(matches!(self.path, PathMatch::Regex(_)))
    }
}

impl Rule {
    /// How many regular expressions the rule has.
    pub fn patterns(&self) -> usize {
        let canary_has_regex = self.canary.as_ref().is_some_and(|canary| matches!(canary.value, Some(Text::Regex(_))));
        self.matches.iter().map(Match::regex_count).sum::<usize>() + usize::from(canary_has_regex)
    }

    /// Whether the rule lets no request through, whoever sends it.
    pub fn is_closed(&self) -> bool {
        self.filters.iter().any(Filter::refuses_all) || (self.backends.is_empty() && self.filters.is_empty())
    }

    /// Whether everyone who reaches the rule with one URL gets the same answer.
    pub fn is_same_for_all(&self) -> bool {
        let is_split = self.canary.is_some() || self.backends.iter().filter(|backend| backend.weight > 0).count() > 1;
        !is_split && !self.all_filters().any(Filter::depends_on_visitor)
    }

    /// Whether a file that the edge has cached could give a wrong answer to some request that the rule matches.
    pub fn forbids_cached_files(&self) -> bool {
        let depends_on_visitor = |rule_match: &Match| rule_match.is_restricted || !rule_match.headers.is_empty();
        !self.is_same_for_all() || self.matches.iter().any(depends_on_visitor)
    }

    /// A rule that answers 503 to every request that these matches take.
    pub fn withholding(matches: Vec<Match>) -> Self {
        Self { matches, filters: vec![Filter::Withhold], ..Self::default() }
    }

    pub fn changes_path(&self) -> bool {
        self.all_filters().any(Filter::changes_path)
    }

    /// The rule's own filters, and those of each backend.
    pub fn all_filters(&self) -> impl Iterator<Item = &Filter> {
        self.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    pub fn forward_auths(&self) -> impl Iterator<Item = &ForwardAuth> {
        self.all_filters().filter_map(Filter::forward_auth)
    }

    /// Whether the rule would send a visitor who has come to `host` by HTTPS to the very same URL.
    pub fn only_asks_for_https(&self, host: &str) -> bool {
        self.filters.iter().any(|filter| matches!(filter, Filter::Redirect(to) if to.only_asks_for_https(host)))
    }
}
