//! Requests under strain: pods that change or fail, and teams that take all they can.

mod affinity;
mod annotations;
mod endpoints;
mod failures;
mod memory;
mod neighbours;
mod restrictions;
pub mod support;
