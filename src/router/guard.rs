//! Address lists and basic authentication.

use std::{sync::Arc, time::Duration};

use hashlink::LruCache;
use http::HeaderMap;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use super::{refusal::Refusal, visit::Visit};
use crate::{
    net::{guesses::Guesses, visitor::credentials},
    table::{Guard, PasswordHash, Passwords},
};

const REMEMBERED_RIGHT: usize = 256;
const REMEMBERED_WRONG: usize = 2048;
const TURN_LIMIT: Duration = Duration::from_secs(10);

/// A digest of a hash and a password.
type Pair = [u8; 32];

/// Checks one namespace's passwords, one at a time: a hash is slow by design, and any visitor can ask for one.
pub struct Authenticator {
    turn: Arc<Semaphore>,
    /// Visitors who have guessed wrong queue here first, so that other visitors wait for at most one of them.
    suspects_turn: Semaphore,
    guesses: Guesses,
    /// Two caches, so that wrong passwords cannot evict right ones.
    right: Mutex<LruCache<Pair, ()>>,
    wrong: Mutex<LruCache<Pair, ()>>,
}

impl Default for Authenticator {
    fn default() -> Self {
        Self {
            turn: Semaphore::new(1).into(),
            suspects_turn: Semaphore::new(1),
            guesses: Guesses::default(),
            right: LruCache::new(REMEMBERED_RIGHT).into(),
            wrong: LruCache::new(REMEMBERED_WRONG).into(),
        }
    }
}

impl Authenticator {
    /// Returns the user's name, if it was a password that let the visitor in.
    pub async fn admit(
        &self,
        guard: &Guard,
        visit: &Visit<'_>,
        headers: &HeaderMap,
    ) -> Result<Option<String>, Refusal> {
        match (guard.admits(visit.address), &guard.passwords) {
            (true, None) => Ok(None),
            (true, Some(_)) if guard.takes_either && !guard.allowed.is_empty() => Ok(None),
            (is_admitted, Some(passwords)) if is_admitted || guard.takes_either => {
                self.check(passwords, visit, headers).await.map(Some)
            }
            _ => Err(Refusal::AddressRefused),
        }
    }

    async fn check(&self, passwords: &Passwords, visit: &Visit<'_>, headers: &HeaderMap) -> Result<String, Refusal> {
        let (user, password) = credentials(headers).ok_or(Refusal::NeedsPassword)?;
        let guess = self.guesses.count(visit.address, &user, &password).map_err(|_| Refusal::TooManyGuesses)?;
        let hash = passwords.users.get(&user).ok_or(Refusal::NeedsPassword)?;
        let pair: Pair = Sha256::digest([&Sha256::digest(hash.as_str())[..], &password].concat()).into();
        let is_right = match self.recall(&pair) {
            Some(is_right) => is_right,
            None => {
                let checked = self.verify(hash.clone(), password, pair, guess.is_suspect);
                timeout(TURN_LIMIT, checked).await.map_err(|_| Refusal::Busy)?
            }
        };
        if !is_right {
            return Err(Refusal::NeedsPassword);
        }
        self.guesses.forgive(guess);
        Ok(user)
    }

    fn recall(&self, pair: &Pair) -> Option<bool> {
        let is_right = self.right.lock().get(pair).is_some();
        (is_right || self.wrong.lock().get(pair).is_some()).then_some(is_right)
    }

    async fn verify(&self, hash: PasswordHash, password: Vec<u8>, pair: Pair, is_suspect: bool) -> bool {
        let _suspects_turn = if is_suspect { Some(self.suspects_turn.acquire().await) } else { None };
        let turn = self.turn.clone().acquire_owned().await;
        // A page's requests come together, so the first may have checked this password meanwhile.
        if let Some(is_right) = self.recall(&pair) {
            return is_right;
        }
        // The turn lasts as long as the work, even if the visitor leaves.
        let Ok((is_right, _turn)) = spawn_blocking(move || (hash.verify(&password), turn)).await else { return false };
        let cache = if is_right { &self.right } else { &self.wrong };
        cache.lock().insert(pair, ());
        is_right
    }
}
