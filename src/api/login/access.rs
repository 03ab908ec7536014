//! Verifies the token in which Cloudflare Access says who a visitor is.

use std::{sync::Arc, time::Duration};

use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::JwkSet};
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::{
    api::{
        cache::Cache,
        error::{Code, Result},
    },
    net::root_cause,
};

/// How long a team's keys are trusted.
const KEYS_MAX_AGE: Duration = Duration::from_secs(600);
/// How often a token with an unknown key, or a failure, may make the keys be fetched again.
const REFETCH_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_EMAIL_BYTES: usize = 254;

/// The Access application in front of the confirmation page.
pub struct Application {
    /// `https://TEAM.cloudflareaccess.com`.
    pub issuer: String,
    pub audience: String,
}

#[derive(Deserialize)]
struct Claims {
    /// A service token has none.
    email: Option<String>,
}

pub struct AccessKeys {
    http: reqwest::Client,
    by_issuer: Cache<String, std::result::Result<Arc<JwkSet>, String>>,
    /// One fetch at a time, however many visitors wait.
    fetching: Mutex<()>,
}

impl AccessKeys {
    pub fn new() -> reqwest::Result<Self> {
        let http = reqwest::Client::builder().timeout(FETCH_TIMEOUT).build()?;
        Ok(Self { http, by_issuer: Cache::default(), fetching: Mutex::default() })
    }

    /// In lower case.
    pub async fn email_in(&self, token: &str, application: &Application) -> Result<String> {
        let key_id = jsonwebtoken::decode_header(token).ok().and_then(|header| header.kid).unwrap_or_default();
        let known = self.by_issuer.get(&application.issuer, KEYS_MAX_AGE).and_then(|fetched| fetched.ok());
        let keys = match known.filter(|keys| keys.find(&key_id).is_some()) {
            Some(keys) => keys,
            None => self.fetch(&application.issuer).await?,
        };
        verify(token, &key_id, &keys, application)
            .map_err(|why| Code::Forbidden.because(format!("the token from Cloudflare Access is refused: {why}")))
    }

    async fn fetch(&self, issuer: &String) -> Result<Arc<JwkSet>> {
        let _turn = self.fetching.lock().await;
        let fetched = match self.by_issuer.get(issuer, REFETCH_INTERVAL) {
            Some(fetched) => fetched,
            None => {
                let request = self.http.get(format!("{issuer}/cdn-cgi/access/certs"));
                let keys = async { request.send().await?.error_for_status()?.json::<JwkSet>().await };
                let fetched = keys.await.map(Arc::new).map_err(|error| root_cause(&error));
                self.by_issuer.insert(issuer.clone(), fetched.clone());
                fetched
            }
        };
        fetched.map_err(|cause| {
            Code::ServiceUnavailable.because(format!("the operator cannot fetch the keys of {issuer}: {cause}"))
        })
    }
}

fn verify(token: &str, key_id: &str, keys: &JwkSet, application: &Application) -> std::result::Result<String, String> {
    let key = keys.find(key_id).ok_or("its key is unknown")?;
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_required_spec_claims(&["aud", "exp", "iss"]);
    validation.set_audience(&[&application.audience]);
    validation.set_issuer(&[&application.issuer]);
    validation.validate_nbf = true;
    let decoded = DecodingKey::from_jwk(key).and_then(|key| jsonwebtoken::decode::<Claims>(token, &key, &validation));
    let email = decoded.map_err(|error| error.to_string())?.claims.email.filter(|email| is_address(email));
    // Only ASCII is folded, or another person's address could become this one.
    Ok(email.ok_or("it names no person's address")?.to_ascii_lowercase())
}

/// The address becomes a username, in which a colon could begin one of Kubernetes' own.
fn is_address(email: &str) -> bool {
    let is_plain = email.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':');
    is_plain && email.len() <= MAX_EMAIL_BYTES && email.matches('@').count() == 1
}

#[cfg(test)]
mod tests {
    use chrono::Utc;
    use jsonwebtoken::{EncodingKey, Header, jwk::Jwk};
    use serde_json::{Value, json};

    use super::*;

    fn rsa_key() -> EncodingKey {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        // PKCS#1, without PKCS#8's header.
        EncodingKey::from_rsa_der(&pair.serialized_der()[26..])
    }

    #[test]
    fn only_the_teams_fresh_token_for_this_application_names_a_person() {
        let (teams, other) = (rsa_key(), rsa_key());
        let mut published = Jwk::from_encoding_key(&teams, Algorithm::RS256).unwrap();
        published.common.key_id = Some("1".into());
        let keys = JwkSet { keys: vec![published] };
        let application = Application { issuer: "https://team.cloudflareaccess.com".into(), audience: "ours".into() };
        let now = Utc::now().timestamp();
        let judge = |key: &EncodingKey, algorithm: Algorithm, change: Value| {
            let mut claims =
                json!({"iss": application.issuer, "aud": ["ours"], "exp": now + 60, "email": "Dev@Example.com"});
            json_patch::merge(&mut claims, &change);
            verify(&jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap(), "1", &keys, &application)
        };

        assert_eq!(judge(&teams, Algorithm::RS256, json!({})).as_deref(), Ok("dev@example.com"));
        assert_eq!(judge(&other, Algorithm::RS256, json!({})).unwrap_err(), "InvalidSignature");
        assert!(judge(&EncodingKey::from_secret(b"public").unwrap(), Algorithm::HS256, json!({})).is_err());
        for (change, why) in [
            (json!({"aud": ["another"]}), "InvalidAudience"),
            (json!({"aud": null}), "aud"),
            (json!({"iss": "https://other.cloudflareaccess.com"}), "InvalidIssuer"),
            (json!({"exp": now - 3600}), "ExpiredSignature"),
            (json!({"nbf": now + 3600}), "ImmatureSignature"),
            (json!({"email": null, "common_name": "machine.access"}), "no person"),
            (json!({"email": "system:admin@example.com"}), "no person"),
            (json!({"email": "\u{212a}ate@example.com"}), "no person"),
        ] {
            let refusal = judge(&teams, Algorithm::RS256, change.clone()).unwrap_err();
            assert!(refusal.contains(why), "{change}: {refusal}");
        }
    }
}
