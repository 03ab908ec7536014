//! Reads the Gateway API's kinds, and keeps of each object only what the translator needs. No I/O.

mod balancing;
mod filters;
mod foreign_policy;
mod gateway;
mod listener_set;
mod matches;
mod object;
mod policies;
mod route;
mod rules;

pub use foreign_policy::{ForeignPolicy, SecurityPolicySpec};
pub use gateway::{Class, ClassSpec, Gateway, GatewaySpec};
pub use listener_set::{ListenerSet, ListenerSetSpec};
pub use object::{Meta, Object, Spec};
pub use policies::{Grant, PolicySpec, TlsPolicy};
pub use route::{GatewayRoute, GrpcRouteSpec, HttpRouteSpec, RouteSpec, TcpRouteSpec, TlsRouteSpec, UdpRouteSpec};
