//! The chart: its values, the ways to install it, and the ways to leave.

mod helm;
mod history;
mod network;
pub mod readme;
pub mod rendered;
mod two_installs;
pub mod uninstall;
mod values;
