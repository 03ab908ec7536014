//! Reads the Gateway API's kinds, and keeps of each object only what the translator needs. No I/O.

mod balancing;
mod filters;
mod foreign_policy;
mod gateway;
mod http_route;
mod object;
mod policies;

pub use foreign_policy::{ForeignPolicy, SecurityPolicySpec};
pub use gateway::{Class, ClassSpec, Gateway, GatewaySpec};
pub use http_route::{HttpRoute, RouteSpec};
pub use object::{Meta, Object, Spec};
pub use policies::{Grant, PolicySpec, TlsPolicy};
