//! What a rule does to a request and to its response.

use serde::{Deserialize, Serialize};

use super::{ErrorPages, ForwardAuth, HeaderEdit, Name, RateLimit, Relocation, Template, Value};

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
        /// None if the copy is the request as it is.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        request: Option<Box<MirroredRequest>>,
    },
    Cors(Box<Cors>),
    /// Lets in only the visitors whom the route's guard admits.
    Guard,
    ForwardAuth(Box<ForwardAuth>),
    RateLimit(Box<RateLimit>),
    /// Changes headers to values that may hold parts of the request.
    EditRequest(Vec<HeaderEdit>),
    EditResponse(Vec<HeaderEdit>),
    Relocate(Box<Relocation>),
    ErrorPages(Box<ErrorPages>),
    /// Keeps the response out of Cloudflare's cache, as a guard does too.
    Uncached,
    /// Keeps the request out of the access log.
    Unlogged,
    /// Answers 503.
    Withhold,
    /// Answers with this status, and no body.
    Respond(u16),
    RespondWith {
        status: u16,
        html: String,
    },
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
    /// Gives a chunked body a length, or refuses the request.
    Buffer,
    /// Gives a chunked body a length if the body fits in memory and keeps coming. Any other body is streamed.
    #[serde(rename_all = "camelCase")]
    BufferWhatFits {
        waits_long: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MirroredRequest {
    pub host: Value,
    pub target: Template,
    pub has_body: bool,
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
    /// An origin as a browser sends it: in lower case, and with no default port.
    pub fn canonical_origin(written: &str) -> String {
        let origin = written.to_lowercase();
        let default_port = if origin.starts_with("https:") { ":443" } else { ":80" };
        origin.strip_suffix(default_port).unwrap_or(&origin).to_owned()
    }
}

impl Redirect {
    /// Whether a visitor who has come to `host` by HTTPS would be sent to the very same URL.
    pub fn only_asks_for_https(&self, host: &str) -> bool {
        self.is_https == Some(true)
            && self.path.is_none()
            && self.port.is_none_or(|port| port == 443)
            && self.host.as_ref().is_none_or(|own| own == host)
    }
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

    pub fn forward_auth(&self) -> Option<&ForwardAuth> {
        if let Self::ForwardAuth(auth) = self { Some(auth) } else { None }
    }

    /// Whether two visitors who ask for the same URL could get different responses because of this filter.
    pub fn depends_on_visitor(&self) -> bool {
        match self {
            Self::Guard | Self::ForwardAuth(_) | Self::Uncached => true,
            Self::Cors(cors) => !cors.is_for_all(),
            Self::EditResponse(edits) => edits.iter().any(|edit| edit.value.depends_on_visitor()),
            Self::RedirectTo { url, .. } | Self::RewriteTo(url) => url.depends_on_visitor(),
            _ => false,
        }
    }

    /// Whether the filter answers every request, so that none reaches a backend.
    pub fn answers_itself(&self) -> bool {
        matches!(
            self,
            Self::Withhold | Self::Respond(_) | Self::RespondWith { .. } | Self::Redirect(_) | Self::RedirectTo { .. }
        )
    }

    /// Whether the filter answers every request with an error.
    pub fn refuses_all(&self) -> bool {
        matches!(self, Self::Withhold | Self::Respond(400..) | Self::RespondWith { status: 400.., .. })
    }
}
