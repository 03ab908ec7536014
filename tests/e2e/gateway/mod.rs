//! Gateways and HTTPRoutes, as visitors and as their owners see them.

mod changes;
mod claims;
mod conformance;
pub mod example;
pub mod incidents;
mod install;
mod kinds;
mod logins;
mod pods;
mod scale;
pub mod support;
mod traffic;
