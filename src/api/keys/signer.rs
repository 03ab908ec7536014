//! A key is its claims and their HMAC, so any replica can check one with no look-up. No I/O.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use chrono::{DateTime, Utc};
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::Sha256;

use crate::wire::Scope;

pub const PREFIX: &str = "tunnel-key.";

#[derive(Serialize, Deserialize)]
pub struct Claims {
    pub scope: Scope,
    pub expires_at: DateTime<Utc>,
}

#[derive(Clone)]
pub struct Signer(Hmac<Sha256>);

impl Signer {
    pub const SEED_BYTES: usize = 32;

    /// None if the seed is too short to be secret.
    pub fn new(seed: &[u8]) -> Option<Self> {
        Hmac::new_from_slice(seed).ok().filter(|_| seed.len() >= Self::SEED_BYTES).map(Self)
    }

    pub fn sign(&self, claims: &Claims) -> String {
        let claims = BASE64.encode(json!(claims).to_string());
        let signature = self.0.clone().chain_update(&claims).finalize().into_bytes();
        format!("{PREFIX}{claims}.{}", BASE64.encode(signature))
    }

    /// The scope of a key that is genuine, and still good at that time.
    pub fn verify(&self, key: &str, at: DateTime<Utc>) -> Option<Scope> {
        let (claims, signature) = key.strip_prefix(PREFIX)?.split_once('.')?;
        self.0.clone().chain_update(claims).verify_slice(&BASE64.decode(signature).ok()?).ok()?;
        let claims: Claims = serde_json::from_slice(&BASE64.decode(claims).ok()?).ok()?;
        (at < claims.expires_at).then_some(claims.scope)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_good_only_as_it_was_signed_and_until_it_expires() {
        let (signer, other) = (Signer::new(&[1; 32]).unwrap(), Signer::new(&[2; 32]).unwrap());
        let (now, expires_at) = (Utc::now(), Utc::now() + chrono::TimeDelta::minutes(1));
        let claims = |user: &str| Claims { scope: Scope::User(user.into()), expires_at };
        let (ada, bob) = (signer.sign(&claims("ada")), signer.sign(&claims("bob")));
        assert_eq!(signer.verify(&ada, now), Some(claims("ada").scope));
        assert_eq!(signer.verify(&ada, expires_at), None);
        assert_eq!(other.verify(&ada, now), None);

        let (bobs_claims, adas_signature) = (bob.rsplit_once('.').unwrap().0, ada.rsplit_once('.').unwrap().1);
        assert_eq!(signer.verify(&format!("{bobs_claims}.{adas_signature}"), now), None);
        assert_eq!(signer.verify(&format!("{bobs_claims}."), now), None);
        assert!(Signer::new(b"").is_none());
    }
}
