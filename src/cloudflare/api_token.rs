//! The API token, which may be replaced while the operator runs.

use std::{path::PathBuf, time::Duration};

use reqwest::header::HeaderValue;
use tokio::sync::watch;

use crate::wire;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct ApiToken {
    /// Marked sensitive, so that it does not print.
    header: watch::Sender<HeaderValue>,
    file: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidToken {
    #[error("it is empty")]
    Empty,
    #[error("it has characters that no Cloudflare API token has; give the token alone")]
    Malformed,
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, std::io::Error),
}

impl ApiToken {
    pub fn fixed(saved: &[u8]) -> Result<Self, InvalidToken> {
        Ok(Self { header: watch::Sender::new(bearer(saved)?), file: None })
    }

    pub fn from_file(path: PathBuf) -> Result<Self, InvalidToken> {
        let saved = std::fs::read(&path).map_err(|error| InvalidToken::Unreadable(path.clone(), error))?;
        Ok(Self { file: Some(path), ..Self::fixed(&saved)? })
    }

    pub(super) fn header(&self) -> HeaderValue {
        self.header.borrow().clone()
    }

    /// Wakes each time that the token is replaced.
    pub fn replacements(&self) -> watch::Receiver<HeaderValue> {
        self.header.subscribe()
    }

    /// Reloads the token's file for ever. If the new token is invalid, the old token stays in use.
    pub async fn follow(&self) {
        let Some(path) = &self.file else { return std::future::pending().await };
        let mut complained = false;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let saved = tokio::fs::read(path).await.map_err(|error| InvalidToken::Unreadable(path.clone(), error));
            let header = saved.and_then(|saved| bearer(&saved));
            match &header {
                Ok(header) if *header != self.header() => {
                    tracing::info!("the Cloudflare API token was replaced");
                    self.header.send_replace(header.clone());
                }
                Err(error) if !complained => tracing::warn!(%error, "keeping the old Cloudflare API token"),
                _ => {}
            }
            complained = header.is_err();
        }
    }
}

/// Reads a token as editors and shells save it: in UTF-8 or UTF-16, with a byte-order mark, a
/// newline, quotes, or the `Bearer` of the command that it was copied from.
fn bearer(saved: &[u8]) -> Result<HeaderValue, InvalidToken> {
    let text = wire::text(saved).map_err(|_| InvalidToken::Malformed)?;
    let token = text.trim().trim_matches(['"', '\'']).trim_start_matches("Bearer ").trim();
    if token.is_empty() {
        return Err(InvalidToken::Empty);
    }
    if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(InvalidToken::Malformed);
    }
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| InvalidToken::Malformed)?;
    header.set_sensitive(true);
    Ok(header)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_means_the_same_however_it_was_saved() {
        let forms: [&[u8]; 6] =
            [b"a-1", b"a-1\r\n", b"\xef\xbb\xbfa-1", b"\xff\xfea\0-\x001\0\r\0\n\0", b" \"a-1\" ", b"Bearer a-1\n"];
        for saved in forms {
            assert_eq!(bearer(saved).unwrap(), "Bearer a-1");
        }
        assert!(matches!(bearer(b"\n"), Err(InvalidToken::Empty)));
        assert!(matches!(bearer(b"a-1\nb-2"), Err(InvalidToken::Malformed)));
    }

    #[test]
    fn a_token_does_not_print() {
        assert!(!format!("{:?}", ApiToken::fixed(b"hush-hush").unwrap()).contains("hush"));
    }
}
