//! Ingresses of the chart's class are served with no Tunnel written by hand.

mod basics;
mod charts;
mod check;
mod cut_over;
mod filters;
mod forward_auth;
mod gateway;
mod guards;
mod nginx;
mod ours;
mod strrl;
pub mod support;
