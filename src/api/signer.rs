//! The tokens that the operator issues. Each is a JWT, so any replica can check one with no look-up. No I/O.

use chrono::{DateTime, TimeDelta, Utc};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::error::{Code, Result};

/// What one kind of token says.
pub trait Claims: Serialize + DeserializeOwned {
    /// The token begins with this and has it as its audience, so that no kind passes for another.
    const PREFIX: &str;
}

#[derive(Serialize, Deserialize)]
struct Payload<C> {
    aud: String,
    exp: i64,
    #[serde(flatten)]
    claims: C,
}

#[derive(Clone)]
pub struct Signer {
    encoding: EncodingKey,
    decoding: DecodingKey,
}

impl Signer {
    pub const SEED_BYTES: usize = 32;

    /// None if the seed is too short to be secret.
    pub fn new(seed: &[u8]) -> Option<Self> {
        if seed.len() < Self::SEED_BYTES {
            return None;
        }
        Some(Self { encoding: EncodingKey::from_secret(seed).ok()?, decoding: DecodingKey::from_secret(seed).ok()? })
    }

    pub fn sign<C: Claims>(&self, claims: &C, expires_at: DateTime<Utc>) -> Result<String> {
        let payload = Payload { aud: C::PREFIX.into(), exp: expires_at.timestamp(), claims };
        match jsonwebtoken::encode(&Header::new(Algorithm::HS256), &payload, &self.encoding) {
            Ok(token) => Ok(format!("{}{token}", C::PREFIX)),
            Err(error) => Err(Code::InternalError.because(format!("cannot sign a token: {error}"))),
        }
    }

    /// The claims of a token that is genuine and has not expired.
    pub fn verify<C: Claims>(&self, token: &str) -> Option<C> {
        self.verify_for(token, TimeDelta::zero())
    }

    /// The same, for a token that must stay good for this much longer.
    pub fn verify_for<C: Claims>(&self, token: &str, time_left: TimeDelta) -> Option<C> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.set_audience(&[C::PREFIX]);
        validation.leeway = 0;
        validation.reject_tokens_expiring_in_less_than = time_left.num_seconds().unsigned_abs();
        let decoded = jsonwebtoken::decode::<Payload<C>>(token.strip_prefix(C::PREFIX)?, &self.decoding, &validation);
        Some(decoded.ok()?.claims.claims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Named<const IS_FIRST: bool> {
        name: String,
    }

    impl<const IS_FIRST: bool> Claims for Named<IS_FIRST> {
        const PREFIX: &str = if IS_FIRST { "first." } else { "second." };
    }

    #[test]
    fn a_token_is_good_only_as_it_was_signed_and_until_it_expires() {
        let (signer, other) = (Signer::new(&[1; 32]).unwrap(), Signer::new(&[2; 32]).unwrap());
        let sign = |name: &str, minutes| {
            signer.sign(&Named::<true> { name: name.into() }, Utc::now() + TimeDelta::minutes(minutes)).unwrap()
        };
        let verify = |token: &str| signer.verify::<Named<true>>(token).map(|claims| claims.name);
        let (ada, bob) = (sign("ada", 1), sign("bob", 1));
        assert_eq!(verify(&ada).as_deref(), Some("ada"));
        assert_eq!(verify(&sign("ada", -1)), None);
        assert_eq!(signer.verify_for::<Named<true>>(&ada, TimeDelta::minutes(2)), None);
        assert_eq!(other.verify::<Named<true>>(&ada), None);
        assert_eq!(signer.verify::<Named<false>>(&ada.replace("first.", "second.")), None);

        let (bobs_claims, adas_signature) = (bob.rsplit_once('.').unwrap().0, ada.rsplit_once('.').unwrap().1);
        assert_eq!(verify(&format!("{bobs_claims}.{adas_signature}")), None);
        assert_eq!(verify(&format!("{bobs_claims}.")), None);
        assert!(Signer::new(b"").is_none());
    }
}
