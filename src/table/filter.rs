//! What a rule does to a request and to its response.

use serde::{Deserialize, Serialize};

use super::{Name, Template, Value};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Filter {
    RequestHeaders(HeaderChanges),
    ResponseHeaders(HeaderChanges),
    Redirect(Redirect),
    Rewrite {
        host: Option<Value>,
        path: Option<PathChange>,
    },
    Mirror {
        destination: usize,
        numerator: u32,
        denominator: u32,
    },
    Cors(Box<Cors>),
    /// Lets in only the visitors whom the route's guard admits.
    Guard,
    /// Keeps the response out of Cloudflare's cache, as a guard does too.
    Uncached,
    /// Answers 503.
    Withhold,
    /// Answers with this status, and no body.
    Respond(u16),
    /// Redirects a visitor who came in plain HTTP.
    RequireHttps,
    RedirectTo {
        status: u16,
        url: Template,
    },
    /// If the template has a `?`, the visitor's query is appended to the template's, unless the `?` comes last.
    RewriteTo(Template),
    /// Says who the visitor is in X-Real-IP and X-Forwarded-*, in place of what the visitor says.
    Forwarded,
    /// Gives a chunked body a length.
    Buffer,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HeaderChanges {
    pub set: Vec<(Name, Value)>,
    pub add: Vec<(Name, Value)>,
    pub remove: Vec<Name>,
}

/// A part that is not set stays as in the request. Setting the scheme also sets its usual port.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Redirect {
    pub status: u16,
    pub is_https: Option<bool>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub path: Option<PathChange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PathChange {
    Whole(String),
    /// Replaces the prefix that matched.
    Prefix(String),
}

/// A list of `*` alone allows whatever is asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cors {
    /// Each is `*`, or a scheme and a host that may begin with `*`, with a port unless it is the usual one.
    pub origins: Vec<String>,
    pub methods: Option<Value>,
    pub headers: Option<Value>,
    pub exposed: Option<Value>,
    pub allows_credentials: bool,
    pub max_age: u32,
    /// Whether the `*` of a host stands for one label.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_narrow: bool,
}

impl Cors {
    /// Whether every origin gets the same answer.
    pub fn is_for_all(&self) -> bool {
        !self.allows_credentials && self.origins.iter().any(|allowed| allowed == "*")
    }
}

impl Filter {
    pub fn changes_path(&self) -> bool {
        matches!(self, Self::Rewrite { path: Some(_), .. } | Self::RewriteTo(_))
    }
}
