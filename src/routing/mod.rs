//! Turns Tunnels, Ingresses and HTTPRoutes into routers' tables, hostnames for the controller, and statuses.
//!
//! ```text
//!  Tunnel ────┐                       ┌─► table ────────────────► router
//!  Ingress ───┼─► Route ─► translate ─┼─► reports ──────────────► conditions, Events, metrics
//!  HTTPRoute ─┘                       └─► hostnames and logins ─► controller
//! ```
//!
//! A *parent* is whatever has a tunnel: a Tunnel, a Gateway, or the Ingresses of one namespace. Only `reconcile` does
//! I/O. The simulation and the golden files drive `state` directly.

pub mod check;
mod from_annotations;
mod from_gateway;
mod from_ingress;
mod from_tunnel;
mod model;
#[cfg(feature = "operator")]
mod reconcile;
mod resources;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod translate;

#[cfg(feature = "operator")]
pub use reconcile::{ControllerLink, run};
#[cfg(test)]
pub use {
    model::{Key, ObjectId},
    resources::Change,
    state::{Event, Plan, RouterWritten, State, StoredTable, TunnelWrite, WriteResults},
};
