//! Who may use a route: by address, by password, or both.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{PasswordHash, Value};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Guard {
    /// Empty for anyone.
    pub allowed: Vec<IpNet>,
    pub denied: Vec<IpNet>,
    pub passwords: Option<Passwords>,
    /// Whether an allowed address or a password is enough alone.
    pub takes_either: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Passwords {
    /// The value of WWW-Authenticate.
    pub challenge: Value,
    pub users: BTreeMap<String, PasswordHash>,
}

impl Guard {
    /// An address that is not known is on no allow list, and may be on any deny list.
    pub fn admits(&self, address: Option<IpAddr>) -> bool {
        let has = |list: &[IpNet]| address.map(|it| list.iter().any(|net| net.contains(&it.to_canonical())));
        (self.allowed.is_empty() || has(&self.allowed) == Some(true))
            && (self.denied.is_empty() || has(&self.denied) == Some(false))
    }
}
