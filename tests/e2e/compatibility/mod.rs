//! Earlier releases, and the oldest Kubernetes and Helm. Each takes minutes to build the first time,
//! so the tests that run them are ignored unless asked for.

mod estate;
mod oldest;
mod resources;
mod steps;
mod stored;
mod upgrade;

use crate::support::*;

/// The commit that upgrades start from.
const RELEASE: &str = "b989fe6";

fn released(values: &[&str]) -> Setup {
    Setup { install: Install::Release(RELEASE.into()), ..crate::gateway::support::setup(values) }
}
