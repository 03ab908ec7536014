//! What the leader knows, and how sure it is. All of it can be rebuilt from the Tunnels' status and
//! the marks in Cloudflare.

mod account;
mod known;
mod table;
mod tunnel;
mod world;

pub use account::{Memos, Whereabouts};
pub use known::{Known, Observed, Outcome};
pub use table::{Marked, Table};
pub use tunnel::{ConnectorFacts, KnownRules, Naming, Token, TunnelFacts, Unanswered, WorkloadFacts};
pub use world::World;
