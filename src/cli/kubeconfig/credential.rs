//! What proves who the user is. Nothing here has `Debug`, so nothing can be printed by accident.

use std::sync::Arc;

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use http::HeaderValue;

#[derive(Clone, Default)]
pub struct Credential {
    pub authorization: Option<HeaderValue>,
    pub identity: Option<Identity>,
    pub expires: Option<DateTime<Utc>>,
}

/// A client certificate, with any intermediates, and its key. Both are PEM.
#[derive(Clone, PartialEq)]
pub struct Identity {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// No credential could be had, so the request was not sent.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SignInError(Arc<str>);

impl From<anyhow::Error> for SignInError {
    fn from(error: anyhow::Error) -> Self {
        Self(format!("{error:#}").into())
    }
}

pub fn bearer(token: &str) -> Result<HeaderValue> {
    secret(format!("Bearer {}", token.trim())).context("the token has a line break or a control character in it")
}

pub fn basic(username: &str, password: &str) -> Result<HeaderValue> {
    secret(format!("Basic {}", BASE64_STANDARD.encode(format!("{username}:{password}"))))
}

fn secret(text: String) -> Result<HeaderValue> {
    let mut value = HeaderValue::from_bytes(text.as_bytes())?;
    value.set_sensitive(true);
    Ok(value)
}
