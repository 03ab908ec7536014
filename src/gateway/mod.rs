//! Serves the Gateway API. Each Gateway gets a Tunnel, whose pods have a router, and a table for that router.
//!
//! ```text
//!                                  ┌─► Tunnel, tenants ─► the controller
//!  watches ─► cache ─► compile ─► turn
//!                                  ├─► table ─► the router
//!                                  └─► verdicts ─► statuses
//! ```
//!
//! Until the cluster has the CRDs, one idle watch is all that runs. Routes, Services and the rest are
//! watched only while there is a Gateway to serve.

mod api;
mod cache;
mod class;
mod compile;
mod context;
#[cfg(test)]
pub mod golden;
mod guests;
mod manifests;
mod status;
mod translator;
mod turn;
mod watches;

use std::sync::Arc;

pub use context::Context;
pub use guests::{Guests, Reception};

/// Runs for as long as this replica leads.
pub async fn run(context: Context) {
    if context.config.settings.gateway_class.is_none() {
        turn::remove_all(&context).await;
        return std::future::pending().await;
    }
    watches::until_crds_exist(&context.client).await;
    translator::run(Arc::new(context)).await;
}
