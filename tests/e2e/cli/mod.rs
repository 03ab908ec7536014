//! `kubectl tunnel`, run as a developer would run it, with real cloudflared.

mod commands;
mod doctor;
mod frameworks;
mod inspector;
mod inspector_page;
mod install;
mod kubeconfig;
mod project;
mod protection;
mod recovery;
mod scripts;
pub mod support;
mod targets;
mod terminal;
mod traffic;
mod up;
