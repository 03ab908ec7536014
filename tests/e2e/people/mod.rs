//! People who log in at the operator's hostname, and have no kubeconfig.

mod protocol;
mod sessions;
pub mod support;
