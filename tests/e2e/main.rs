//! End-to-end tests, through the real binaries. docs/sandbox.md says what they run in.
#![cfg(test)]

mod api;
mod cache;
mod chart;
mod claims;
mod cleanup;
mod cli;
mod compatibility;
mod connectors;
mod contract;
mod dns;
mod docs;
mod examples;
mod faults;
mod gateway;
mod imports;
mod ingress;
mod leases;
mod lifecycle;
mod login;
mod moving_in;
mod packaging;
mod people;
mod permissions;
mod quiet;
mod routes;
mod settings;
mod support;
mod time_limit;
mod tokens;
mod traffic;
mod validation;
