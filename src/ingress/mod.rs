//! Serves the Ingresses of one class: each namespace's by one Tunnel, or all by the admin's Gateway.
//!
//! ```text
//!                                 ┌─► Tunnel ─► the controller
//!  Ingresses ─► wish ─► compile ─►├─► table ─► the router
//!      ▲                          └─► offer ─► the Gateways' translator
//!      └─────── address, Events ◄─ feedback
//! ```
//!
//! Services, Secrets and tables are watched only once there is an Ingress to serve.

mod annotations;
mod compile;
mod context;
mod feedback;
#[cfg(test)]
pub mod golden;
mod old;
mod translator;
mod turn;
mod warning;
mod wish;
mod writer;

pub use context::Context;
pub use translator::run;
