//! The operator's HTTP routes, which every replica serves.

mod probes;

use axum::Router;
pub use probes::Probes;

pub fn router(probes: Probes) -> Router {
    probes.router()
}
