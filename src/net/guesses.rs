//! Limits how many passwords each visitor may try.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::Duration,
};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::visitor::subscriber;

/// Different passwords, for one visitor in one [`WINDOW`]. A script that repeats an old password has made one guess.
const MAX_GUESSES: usize = 20;
const WINDOW: Duration = Duration::from_secs(60);
const MAX_VISITORS: usize = 1024;

pub struct Guesses {
    visitors: Mutex<LruCache<Option<IpAddr>, Window>>,
    hasher: RandomState,
}

struct Window {
    began: Instant,
    /// Hashes of the passwords that are wrong, or are still being checked.
    guesses: Vec<u64>,
}

#[derive(Debug, PartialEq)]
pub struct TooManyGuesses;

/// A password that counts against its visitor, unless it is [forgiven](Guesses::forgive).
pub struct Guess {
    visitor: Option<IpAddr>,
    hash: u64,
    /// Whether the visitor has lately tried another password that was not right.
    pub is_suspect: bool,
}

impl Default for Guesses {
    fn default() -> Self {
        Self { visitors: LruCache::new(MAX_VISITORS).into(), hasher: RandomState::new() }
    }
}

impl Guesses {
    /// To be called before a password is checked. Past the limit a right password is refused too, or the refusal would
    /// tell the wrong ones from it.
    pub fn count(&self, address: Option<IpAddr>, user: &str, password: &[u8]) -> Result<Guess, TooManyGuesses> {
        let (visitor, hash) = (address.map(subscriber), self.hasher.hash_one((user, password)));
        let mut visitors = self.visitors.lock();
        let current = visitors.remove(&visitor).filter(|window| window.began.elapsed() < WINDOW);
        let mut window = current.unwrap_or_else(|| Window { began: Instant::now(), guesses: Vec::new() });

        let is_known = window.guesses.contains(&hash);
        let is_over_the_limit = !is_known && window.guesses.len() >= MAX_GUESSES;
        if !is_known && !is_over_the_limit {
            window.guesses.push(hash);
        }
        let is_suspect = window.guesses.len() > 1;
        visitors.insert(visitor, window);
        if is_over_the_limit { Err(TooManyGuesses) } else { Ok(Guess { visitor, hash, is_suspect }) }
    }

    /// For a password that was right.
    pub fn forgive(&self, guess: Guess) {
        let mut visitors = self.visitors.lock();
        let Some(window) = visitors.peek_mut(&guess.visitor) else { return };
        window.guesses.retain(|hash| *hash != guess.hash);
        if window.guesses.is_empty() {
            visitors.remove(&guess.visitor);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn different_wrong_passwords_count_against_one_subscriber_for_a_minute() {
        let guesses = Guesses::default();
        let guess =
            |address: &str, password: usize| guesses.count(address.parse().ok(), "ada", &password.to_be_bytes());
        for password in 0..100 {
            assert!(guess("2001:db8::1", 0).is_ok());
            guesses.forgive(guess("2001:db8::1", password + 1000).unwrap());
        }
        let allowed = (1..100).filter(|&password| guess(&format!("2001:db8::{password}"), password).is_ok());
        assert_eq!(allowed.count(), MAX_GUESSES - 1);
        assert!(guess("2001:db8::1", 1000).is_err());
        assert!(!guess("2001:db8:0:1::1", 1000).unwrap().is_suspect);

        tokio::time::advance(WINDOW).await;
        assert!(guess("2001:db8::1", 1000).is_ok());
    }
}
