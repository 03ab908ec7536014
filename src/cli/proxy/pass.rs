//! The cookie that stands for a password.
//!
//! A page that sends its own `Authorization: Bearer` replaces the browser's password on that call, and keeps its
//! cookies.

use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{HeaderMap, HeaderValue, header::COOKIE};
use sha2::{Digest, Sha256};

use crate::matching::cookies;

/// A browser sends a `__Host-` cookie to no other hostname, such as a colleague's tunnel.
const NAME: &str = "__Host-kubectl-tunnel-";

/// A pass is good for one run of `up`, and says nothing of the password.
static SECRET: LazyLock<[u8; 32]> = LazyLock::new(rand::random);

#[derive(Clone)]
pub struct Pass(String);

impl Pass {
    pub fn of(credentials_digest: &[u8; 32]) -> Self {
        Self(BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest([*SECRET, *credentials_digest].concat())))
    }

    /// Each app has a cookie of its own, since each may have its own password.
    pub fn cookie(&self, app: usize) -> Option<HeaderValue> {
        format!("{NAME}{app}={}; Path=/; Secure; HttpOnly; SameSite=Lax", self.0).try_into().ok()
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        let mut values = cookies(headers).filter(|it| is_a_pass(it)).filter_map(|it| it.rsplit(|&b| b == b'=').next());
        // Digests, so that comparing tells nothing by its time.
        values.any(|value| Sha256::digest(value) == Sha256::digest(&self.0))
    }
}

pub fn remove_all(headers: &mut HeaderMap) {
    if !cookies(headers).any(is_a_pass) {
        return;
    }
    let others = cookies(headers).filter(|cookie| !is_a_pass(cookie)).collect::<Vec<&[u8]>>().join(&b"; "[..]);
    match HeaderValue::from_bytes(&others) {
        Ok(others) if !others.is_empty() => headers.insert(COOKIE, others),
        _ => headers.remove(COOKIE),
    };
}

fn is_a_pass(cookie: &[u8]) -> bool {
    cookie.starts_with(NAME.as_bytes())
}
