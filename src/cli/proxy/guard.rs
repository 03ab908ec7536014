//! Address lists and basic authentication.

use std::{fmt, sync::Arc};

use http::{HeaderMap, StatusCode, request::Parts};
use ipnet::IpNet;
use sha2::{Digest, Sha256};

use super::{pass::Pass, refusal::Refusal};
use crate::{
    net::{guesses::Guesses, path, visitor},
    resource::{PathMatch, Protection},
};

#[derive(Clone)]
pub struct Guard {
    /// Digests of each user and password, so that comparing tells nothing by its time.
    users: Vec<[u8; 32]>,
    /// One for each user.
    passes: Vec<Pass>,
    allowed: Vec<IpNet>,
    denied: Vec<IpNet>,
    /// The paths that need no password.
    exempt: Vec<String>,
    guesses: Arc<Guesses>,
}

/// What a visitor who may pass has shown.
pub enum Proof {
    /// A pass, or nothing where no password is needed.
    Enough,
    /// The password, for which they are to get this pass.
    Password(Pass),
}

impl Guard {
    /// None if it would keep no one out.
    pub fn new(
        users: &[(String, String)],
        allowed: Vec<IpNet>,
        denied: Vec<IpNet>,
        exempt: Vec<String>,
    ) -> Option<Self> {
        let users: Vec<[u8; 32]> = users.iter().map(|(user, password)| digest(user, password.as_bytes())).collect();
        let keeps_someone_out = users.len() + allowed.len() + denied.len() > 0;
        let passes = users.iter().map(Pass::of).collect();
        keeps_someone_out.then(|| Self { users, passes, allowed, denied, exempt, guesses: Arc::default() })
    }

    /// Why its address lists may not do what the user expects.
    pub fn warning(&self) -> Option<String> {
        visitor::warning_about(&self.allowed, &self.denied)
    }

    /// What it asks of every visitor, in one word. None if some path is open to all.
    pub fn protection(&self) -> Option<Protection> {
        if !self.users.is_empty() && self.exempt.is_empty() {
            Some(Protection::Password)
        } else {
            (!self.allowed.is_empty()).then_some(Protection::Addresses)
        }
    }

    /// Whether a request has the password of one of its users.
    pub(super) fn knows_password(&self, headers: &HeaderMap) -> bool {
        visitor::credentials(headers).is_some_and(|(user, password)| self.users.contains(&digest(&user, &password)))
    }

    pub(super) fn admit(&self, request: &Parts) -> Result<Proof, Refusal> {
        let address = visitor::address(&request.headers);
        if !visitor::is_admitted(address, &self.allowed, &self.denied) {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "This tunnel is not open to your address."));
        }
        let asked = request.uri.path();
        let is_exempt = self.exempt.iter().any(|exempt| PathMatch::is_within(asked, exempt));
        let has_pass = self.passes.iter().any(|pass| pass.is_in(&request.headers));
        if self.users.is_empty() || has_pass || (is_exempt && !path::is_ambiguous(asked)) {
            return Ok(Proof::Enough);
        }

        let needs_password = || Refusal::new(StatusCode::UNAUTHORIZED, "This tunnel needs a user name and a password.");
        let (user, password) = visitor::credentials(&request.headers).ok_or_else(needs_password)?;
        let guess = self.guesses.count(address, &user, &password).map_err(|_| {
            Refusal::new(
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong passwords came from your address. Wait a minute.",
            )
        })?;
        let credentials = digest(&user, &password);
        if !self.users.contains(&credentials) {
            return Err(needs_password());
        }
        self.guesses.forgive(guess);
        Ok(Proof::Password(Pass::of(&credentials)))
    }
}

/// Spaces at either end count for nothing, whether an editor left them in a file or a visitor pasted them.
fn digest(user: &str, password: &[u8]) -> [u8; 32] {
    Sha256::digest([user.as_bytes().trim_ascii(), b":", password.trim_ascii()].concat()).into()
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |word: &str, nets: &[IpNet]| {
            (!nets.is_empty())
                .then(|| format!("{word} {}", nets.iter().map(IpNet::to_string).collect::<Vec<String>>().join(" ")))
        };
        let password = (!self.users.is_empty()).then(|| match self.exempt.is_empty() {
            true => "a password".into(),
            false => format!("a password, but for {}", self.exempt.join(" ")),
        });
        let parts = [password, list("only from", &self.allowed), list("not from", &self.denied)];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<String>>().join("; "))
    }
}
