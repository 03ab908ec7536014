//! End-to-end tests, through the real binaries. docs/sandbox.md says what they run in.
#![cfg(test)]

mod chart;
mod claims;
mod cleanup;
mod cli;
mod examples;
mod faults;
mod leases;
mod lifecycle;
mod permissions;
mod quiet;
mod settings;
mod support;
mod validation;
