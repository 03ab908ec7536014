//! Asks an authentication service whether a request may pass. The question is a request of its own, the *check*.

use serde::{Deserialize, Serialize};

use super::{HeaderEdit, Name, Template};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForwardAuth {
    pub destination: usize,
    pub protocol: AuthProtocol,
    /// The check's path and query.
    pub target: Template,
    /// Applied to the check last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub edits: Vec<HeaderEdit>,
    /// The headers that the backend gets from the service's answer, and never from the visitor.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub returned: Vec<Name>,
    /// Whether a visitor whom the route's guard admits needs no check.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub yields_to_guard: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase", deny_unknown_fields)]
pub enum AuthProtocol {
    /// As nginx's `auth_request`. The check has the visitor's headers and no body. Any 2xx admits the visitor, 401 and
    /// 403 refuse, and any other status is an error.
    AuthRequest {
        method: String,
        /// Where to send the visitor in place of a 401.
        sign_in: Option<Template>,
        /// Whether the service's cookies reach the visitor with an error too.
        always_sets_cookies: bool,
    },
    /// As the Gateway API's `ExternalAuth`. The check has the visitor's method. Only 200 admits the visitor, who gets
    /// any other answer as it is. If no header is named in `returned`, all are.
    ExternalAuth {
        /// The visitor's headers that the check has, beside Host and Authorization.
        passed: Vec<Name>,
        /// Zero if the check has no body.
        max_body_bytes: u16,
    },
}
