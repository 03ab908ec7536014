//! The operator's side of a router, which Gateways and Ingresses share: what a table is compiled
//! from, and how it gets to the pods.

mod children;
mod connector;
mod duration;
mod fit;
mod key;
mod login;
mod manifests;
mod service;
mod site;
mod store;
pub mod watches;

pub use children::{Owned, Supply};
pub use connector::connector;
pub use duration::milliseconds;
pub use fit::fit;
pub use key::Key;
pub use login::Login;
pub use service::{Port, Service};
pub use site::{Site, Sites};
pub use store::{Files, Store, Update};
