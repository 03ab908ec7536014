//! The little of the Gateway API's kinds that is read, and what is kept of each object. No I/O.

mod filters;
mod gateway;
mod object;
mod policies;
mod route;

pub use gateway::{Class, ClassSpec, Gateway, GatewaySpec, Listener, NamespacesFrom};
pub use object::{API_GROUP, Meta, Object, Reference};
pub use policies::{Grant, Policy, PolicySpec};
pub use route::{Route, RouteSpec};
