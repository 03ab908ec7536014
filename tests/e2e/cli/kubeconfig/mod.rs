//! The plugin takes the kubeconfigs that kubectl takes, and renews what they hold.

mod case;
mod credentials;
mod files;
mod oidc;
mod renewal;
mod servers;
mod stand_ins;
