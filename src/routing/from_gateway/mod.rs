//! The little of the Gateway API's kinds that is read, and what is kept of each object. No I/O.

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
