//! The hash used for ownership marks in Cloudflare, generated slugs and change detection.
//!
//! Its output is stored in Cloudflare and in users' hostnames, so it must never change.

use sha2::{Digest, Sha256};

/// A 128-bit hash of a sequence of strings.
pub fn number(parts: &[&str]) -> u128 {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part);
        hasher.update([0]);
    }
    let hash = hasher.finalize();
    hash.iter().take(16).fold(0, |number, &byte| number << 8 | u128::from(byte))
}

/// The first 64 bits of that hash, as 16 hex digits.
pub fn digest(parts: &[&str]) -> String {
    format!("{:016x}", number(parts) >> 64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_do_not_run_together() {
        assert_ne!(digest(&["ab", "c"]), digest(&["a", "bc"]));
    }
}
