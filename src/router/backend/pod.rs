//! A pod behind a Service, and the name by which sessions and hashes know the pod.

use std::net::SocketAddr;

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pod {
    pub address: SocketAddr,
    pub id: PodId,
}

/// The same in every router and every release, since visitors keep it in their cookies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PodId(pub u64);

/// The first 64 bits of SHA-256.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    Sha256::digest(bytes).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl PodId {
    /// `identity` is the pod's UID, or else its address.
    pub fn of(identity: &str) -> Self {
        Self(stable_hash(identity.as_bytes()))
    }

    /// For rendezvous hashing: a key belongs to the pod with the highest score, so a new pod moves only its own share.
    pub fn score(self, key: u64) -> u64 {
        let product = u128::from(self.0 ^ key) * u128::from(self.0.wrapping_add(key) | 1);
        (product >> 64) as u64 ^ product as u64
    }
}
