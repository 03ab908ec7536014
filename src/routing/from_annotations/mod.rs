//! The annotations that an Ingress and a route of the Gateway API have in common. No I/O.
//!
//! Each has ingress-nginx's name and meaning. Any of those objects may have it in our domain, and an Ingress also in
//! ingress-nginx's.

mod forward_auth;
mod guard;
mod options;
mod rate_limit;
mod reader;
mod responses;
mod url;
pub mod values;

pub use self::{
    options::{RouteOptions, RuleContext},
    reader::{Errors, Reader},
    url::{Place, Url},
};
