//! Which of a Service's pods gets a request, and when another gets it too.

use serde::{Deserialize, Serialize};

use super::{Name, Value};

/// Replaces the default choice, which is the less loaded of two pods.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Balancing {
    RoundRobin,
    /// Requests with the same key go to the same `pods` pods.
    Hash {
        key: Vec<KeyPart>,
        pods: u32,
    },
    Session(Session),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum KeyPart {
    VisitorAddress,
    Host,
    Path,
    Query,
    Header(Name),
    Cookie(String),
    Parameter(String),
}

/// A visitor is given a token that names a pod, and shows the token with each request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Session {
    pub carrier: Carrier,
    /// An older token is ignored.
    pub lifetime_seconds: Option<u64>,
    /// Whether a session moves for good when its pod fails a request. Otherwise it moves only when the pod is unready.
    pub moves_on_failure: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Carrier {
    Header(Name),
    /// The attributes follow the value in Set-Cookie, each after a semicolon.
    Cookie {
        name: String,
        attributes: Value,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Retry {
    /// Includes the first try.
    pub tries: u8,
    /// After a connection that could not be made, or that broke before the response.
    pub after_error: bool,
    pub after_timeout: bool,
    pub after_statuses: Vec<u16>,
    /// The requests that may be sent twice. A request that was never sent is always tried again.
    pub methods: Repeatable,
    /// Whether a pod may be tried again, once all have been tried.
    pub reuses_pods: bool,
    pub backoff_ms: u64,
    /// The limit on each try, to the end of its response.
    pub try_timeout_ms: Option<u64>,
    /// No try begins later than this after the first.
    pub window_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Repeatable {
    /// GET, HEAD and OPTIONS, with no body.
    Safe,
    /// PUT and DELETE too, and with a small body.
    Idempotent,
    Any,
}

impl Retry {
    pub const MAX_TRIES: u8 = 10;

    /// The policy of a rule that has none.
    pub const USUAL: &Self = &Self {
        tries: 3,
        after_error: true,
        after_timeout: true,
        after_statuses: Vec::new(),
        methods: Repeatable::Safe,
        reuses_pods: false,
        backoff_ms: 0,
        try_timeout_ms: None,
        window_ms: None,
    };
}
