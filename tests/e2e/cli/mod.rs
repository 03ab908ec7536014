//! `kubectl tunnel`, run as a developer would run it, with real cloudflared.

mod commands;
mod doctor;
mod inspector;
mod install;
mod kubeconfig;
mod recovery;
pub mod support;
mod terminal;
mod traffic;
mod up;
