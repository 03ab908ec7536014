//! The error pages that the plugin's proxy sends when a request is refused or the app fails.

use std::io;

use http::{
    HeaderValue, Response, StatusCode,
    header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE},
};

use crate::{
    cli::target::Target,
    forward::{Body, BufferError, full},
    resource::Scheme,
};

pub struct Refusal {
    pub status: StatusCode,
    /// Shown to the visitor, and in the inspector.
    pub why: String,
}

impl Refusal {
    pub fn new(status: StatusCode, why: &str) -> Self {
        Self { status, why: why.into() }
    }

    pub fn unreachable(target: &Target, error: &io::Error) -> Self {
        let place = public_description(target);
        Self::bad_gateway(&match error.kind() {
            io::ErrorKind::InvalidData if error.to_string().contains("certificate") => {
                format!(
                    "The certificate of {place} is not trusted: {error}.\nIf it is self-signed, add --no-tls-verify."
                )
            }
            io::ErrorKind::InvalidData => {
                format!("TLS to {place} failed: {error}.\nIf it speaks plain HTTP, leave out https://.")
            }
            _ => format!(
                "Nothing answers on {place}: {error}.\nStart the app there and reload. The tunnel stays up meanwhile."
            ),
        })
    }

    pub fn broken(target: &Target, error: &io::Error) -> Self {
        let advice = match target {
            Target::Address { scheme: Scheme::Http, .. } => {
                format!(" If it speaks HTTPS, use `kubectl tunnel up https://{}`.", target.authority())
            }
            _ => String::new(),
        };
        Self::bad_gateway(&format!(
            "The app on {} sent no valid HTTP response: {error}.\nLook at its log.{advice}",
            public_description(target)
        ))
    }

    fn bad_gateway(why: &str) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, why)
    }

    pub fn page(&self) -> Response<Body> {
        let lead = if self.status == StatusCode::BAD_GATEWAY {
            "The tunnel works, but the app behind it does not.\n\n"
        } else {
            ""
        };
        let mut response = Response::new(full(format!("{}\n\n{lead}{}\n", self.status, self.why)));
        *response.status_mut() = self.status;
        response.headers_mut().extend([
            (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="tunnel", charset="UTF-8""#));
        }
        response
    }
}

/// Names the target without revealing a path on this machine to visitors.
fn public_description(target: &Target) -> String {
    if let Target::Address { .. } = target { target.authority() } else { "the socket".into() }
}

impl From<BufferError> for Refusal {
    fn from(why: BufferError) -> Self {
        match why {
            BufferError::TooLarge => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "An upload with no length may have 32 MiB.")
            }
            BufferError::NoRoom => Self::new(StatusCode::SERVICE_UNAVAILABLE, "Too many uploads are in hand."),
            BufferError::Broken => Self::new(StatusCode::BAD_REQUEST, "The upload did not arrive whole."),
        }
    }
}
