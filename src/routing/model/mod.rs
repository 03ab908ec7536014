//! The model that Tunnels, Ingresses and HTTPRoutes are lowered to, so that one translator serves all three. No I/O.

mod backend;
mod connector;
mod duration;
pub mod edge_limits;
mod fault;
mod files;
mod key;
mod login;
mod parent;
mod reference;
mod route;
mod service;
mod widest;

pub use backend::{Backend, OnFailure, Purpose, TlsOptions, Transport, Trust};
pub use connector::connector;
pub use duration::milliseconds;
pub use fault::{Fault, Scope};
pub use files::{FileId, FileKind, Files, Part, Pem};
pub use key::{Key, Kind, ObjectId};
pub use login::{AccessAnnotation, Login};
pub use parent::{AllowedNamespaces, AttachedSet, Listener, NamespacesFrom, Parent};
pub use reference::{API_GROUP, Reference};
pub use route::{HeaderSource, ParentRef, PasswordSource, Route, StreamOptions};
pub use service::{Port, Service};
pub use widest::{METACHARACTERS, widest_match};
