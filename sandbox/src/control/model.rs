//! Logged calls, and what can be done to a tunnel or a pod.

use serde::{Deserialize, Serialize};

/// An API whose calls are logged and can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Cloudflare,
    /// The API server as pods reach it. Clients that use `KUBECONFIG` are not affected.
    Kubernetes,
}

/// One API call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub method: String,
    /// Without the query. Cloudflare's paths start with `/client/v4`.
    pub path: String,
    pub query: String,
    /// 0 while there is no reply, and if there never was one.
    pub status: u16,
    /// The calling pod as `NAMESPACE/NAME`, if the call carried a service account token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
}

impl Call {
    pub fn is_write(&self) -> bool {
        !matches!(self.method.as_str(), "GET" | "HEAD" | "OPTIONS")
    }
}

/// A connection with no connector behind it, as Cloudflare keeps for a while after one dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phantom {
    /// Goes with `DELETE .../connections` or a cascading delete.
    Droppable,
    /// Stays until it is unpinned.
    Stubborn,
}

/// A signal for a pod's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// SIGKILL. The pod's restart policy decides what follows.
    Kill,
    /// SIGSTOP.
    Stop,
    /// SIGCONT.
    Continue,
}
