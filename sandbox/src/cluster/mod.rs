//! The Kubernetes control plane, its users, and the operator's release.

pub mod chart;
pub mod control_plane;
pub mod etcd;
pub mod gateway;
pub mod parts;
pub mod pki;
pub mod users;
