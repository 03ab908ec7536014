//! The errors that the router answers with in place of a backend, each with its status and its text.

use http::{
    HeaderValue, Response, StatusCode,
    header::{CACHE_CONTROL, CONTENT_TYPE},
};

use crate::{
    forward::{Body, BufferError, full},
    matching::Unmatchable,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    BadHost,
    BadTarget,
    AmbiguousPath,
    /// The request lacks a valid Cloudflare Access token.
    NeedsLogin,
    NeedsPassword,
    TooManyGuesses,
    AddressRefused,
    /// This and the next two come from a route's forward authentication service.
    NotSignedIn,
    NotAuthorized,
    AuthFailed,
    TooManyRequests,
    /// The route fails closed, because its configuration cannot be served as written.
    Withheld,
    TooLarge,
    BrokenBody,
    /// A password check waited too long for its turn.
    Busy,
    NoRoute,
    /// The request came from Cloudflare, and the hostname is not published there.
    NotPublic,
    Misdirected,
    /// The regular expressions would take too long on this request.
    TooCostly,
    NoBackend,
    UnknownFraming,
    BadGateway,
    /// The backend has no ready pod.
    NotReady,
    OutOfMemory,
    OutOfStreams,
    UploadStalled,
    Timeout,
}

impl From<Unmatchable> for Refusal {
    fn from(why: Unmatchable) -> Self {
        match why {
            Unmatchable::AmbiguousPath => Self::AmbiguousPath,
            Unmatchable::TooCostly => Self::TooCostly,
        }
    }
}

impl Refusal {
    pub fn status(self) -> StatusCode {
        self.status_and_explanation().0
    }

    pub fn explanation(self) -> &'static str {
        self.status_and_explanation().1
    }

    fn status_and_explanation(self) -> (StatusCode, &'static str) {
        match self {
            Self::BadHost => (StatusCode::BAD_REQUEST, "The request must name one host."),
            Self::BadTarget => (StatusCode::BAD_REQUEST, "The request must name a path."),
            Self::AmbiguousPath => (StatusCode::BAD_REQUEST, "This path can be read as that of another route."),
            Self::NeedsLogin => (StatusCode::FORBIDDEN, "This is served only after its login."),
            Self::NeedsPassword => (StatusCode::UNAUTHORIZED, "This needs a user name and a password."),
            Self::TooManyGuesses => (StatusCode::TOO_MANY_REQUESTS, "Too many wrong passwords. Wait a minute."),
            Self::AddressRefused => (StatusCode::FORBIDDEN, "This is not served to your address."),
            Self::NotSignedIn => (StatusCode::UNAUTHORIZED, "The route's authentication service does not know you."),
            Self::NotAuthorized => (StatusCode::FORBIDDEN, "The route's authentication service refuses this request."),
            Self::AuthFailed => (StatusCode::INTERNAL_SERVER_ERROR, "The route's authentication service has failed."),
            Self::TooManyRequests => (StatusCode::TOO_MANY_REQUESTS, "Your address is over this route's limit."),
            Self::Withheld => (StatusCode::SERVICE_UNAVAILABLE, "This is not served; its route's status says why."),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "The request's body is too large."),
            Self::BrokenBody => (StatusCode::BAD_REQUEST, "The request's body did not arrive whole."),
            Self::Busy => (StatusCode::SERVICE_UNAVAILABLE, "Too many passwords are being checked."),
            Self::NoRoute | Self::NotPublic => (StatusCode::NOT_FOUND, "No route matches this request."),
            Self::Misdirected => (StatusCode::MISDIRECTED_REQUEST, "This connection was opened for another host."),
            Self::TooCostly => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "This request is too long to match."),
            Self::NoBackend => (StatusCode::INTERNAL_SERVER_ERROR, "The route has no backend; its status says why."),
            Self::UnknownFraming => (StatusCode::NOT_IMPLEMENTED, "The only transfer coding is chunked."),
            Self::BadGateway => (StatusCode::BAD_GATEWAY, "The route's backend does not answer."),
            Self::NotReady => (StatusCode::SERVICE_UNAVAILABLE, "The route's backend has no pod that takes requests."),
            Self::OutOfMemory => (StatusCode::SERVICE_UNAVAILABLE, "This route has used its share of the memory."),
            Self::OutOfStreams => (StatusCode::SERVICE_UNAVAILABLE, "This route has used its share of the tunnel."),
            Self::UploadStalled => (StatusCode::SERVICE_UNAVAILABLE, "The route's backend does not read this upload."),
            Self::Timeout => (StatusCode::GATEWAY_TIMEOUT, "The route's backend did not answer in time."),
        }
    }

    pub fn response(self) -> Response<Body> {
        let (status, why) = self.status_and_explanation();
        let mut response = Response::new(full(format!("{status}\n{why}\n")));
        *response.status_mut() = status;
        response.headers_mut().extend([
            (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
            // Cloudflare would cache the 404 of a `.js` file for minutes after its route has been added.
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        response
    }
}

impl From<BufferError> for Refusal {
    fn from(why: BufferError) -> Self {
        match why {
            BufferError::TooLarge => Self::TooLarge,
            BufferError::NoRoom => Self::OutOfMemory,
            BufferError::Broken => Self::BrokenBody,
        }
    }
}
