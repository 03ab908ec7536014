//! What a Tunnel's Secret and Deployment are made from.

use crate::cloudflare::ConnectorToken;

/// What varies in the objects that a Tunnel owns. The rest follows from its spec and the settings.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    pub token: ConnectorToken,
    /// Without it, the Deployment is left as it is.
    pub pods: Option<PodTemplate>,
}

/// A change of this replaces the pods.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodTemplate {
    /// cloudflared reads its token only once.
    pub token_hash: String,
    /// The oldest revision of the table that the router starts with. None for a pod with no router.
    pub table_revision: Option<u64>,
}
