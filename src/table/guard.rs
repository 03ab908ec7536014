//! A route's access control: lists of client addresses, basic authentication, or both.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{PasswordHash, Value};
use crate::net::visitor;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Guard {
    /// Empty if any address is allowed.
    pub allowed: Vec<IpNet>,
    pub denied: Vec<IpNet>,
    pub passwords: Option<Passwords>,
    /// Whether an allowed address or a password is enough alone.
    pub takes_either: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Passwords {
    /// The value of WWW-Authenticate.
    pub challenge: Value,
    pub users: BTreeMap<String, PasswordHash>,
}

impl Guard {
    /// Whether a client passes the address lists. Passwords are checked separately.
    pub fn admits(&self, address: Option<IpAddr>) -> bool {
        visitor::is_admitted(address, &self.allowed, &self.denied)
    }
}
