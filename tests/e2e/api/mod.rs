//! The HTTP API, the history behind it, and the chart's monitoring.

mod audit;
mod cli;
pub mod client;
mod database;
mod floods;
mod keys;
mod monitoring;
mod telemetry;
mod tunnels;
