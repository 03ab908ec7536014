//! Address lists and basic authentication.

use std::{sync::Arc, time::Duration};

use hashlink::LruCache;
use http::HeaderMap;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use super::{refusal::Refusal, visit::Visit};
use crate::{
    net::visitor::credentials,
    table::{Guard, Passwords},
};

const REMEMBERED: usize = 256;
const TURN_LIMIT: Duration = Duration::from_secs(10);

/// Checks one namespace's passwords, one at a time: a hash is slow by design, and anyone can ask for one.
pub struct Doorkeeper {
    turn: Arc<Semaphore>,
    /// Digests of a hash and the password that fitted it.
    passed: Mutex<LruCache<[u8; 32], ()>>,
}

impl Default for Doorkeeper {
    fn default() -> Self {
        Self { turn: Semaphore::new(1).into(), passed: LruCache::new(REMEMBERED).into() }
    }
}

impl Doorkeeper {
    pub async fn admit(&self, guard: &Guard, visit: &Visit<'_>, headers: &HeaderMap) -> Result<(), Refusal> {
        match (guard.admits(visit.address), &guard.passwords) {
            (true, None) => Ok(()),
            (true, Some(_)) if guard.takes_either && !guard.allowed.is_empty() => Ok(()),
            (is_admitted, Some(passwords)) if is_admitted || guard.takes_either => self.check(passwords, headers).await,
            _ => Err(Refusal::AddressRefused),
        }
    }

    async fn check(&self, passwords: &Passwords, headers: &HeaderMap) -> Result<(), Refusal> {
        let (user, password) = credentials(headers).ok_or(Refusal::NeedsPassword)?;
        let hash = passwords.users.get(&user).ok_or(Refusal::NeedsPassword)?.clone();
        let pair: [u8; 32] = Sha256::digest([&Sha256::digest(hash.as_str())[..], &password].concat()).into();
        let has_passed = || self.passed.lock().get(&pair).is_some();
        if has_passed() {
            return Ok(());
        }
        let turn = timeout(TURN_LIMIT, self.turn.clone().acquire_owned()).await.map_err(|_| Refusal::Busy)?;
        // A page's requests come together. The turn lasts as long as the work, even if the visitor leaves.
        if has_passed() || spawn_blocking(move || (hash.fits(&password), turn)).await.is_ok_and(|(fits, _)| fits) {
            self.passed.lock().insert(pair, ());
            return Ok(());
        }
        Err(Refusal::NeedsPassword)
    }
}
