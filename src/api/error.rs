//! The API's JSON error body, its error codes, and the HTTP status of each code.

use std::time::Duration;

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{cluster::describe, store::Unavailable};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Serialize, ToSchema)]
pub struct Error {
    code: Code,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>, nullable = false)]
    details: Option<Value>,
    #[serde(skip)]
    retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Code {
    InvalidInput,
    InvalidPort,
    InvalidSlug,
    InvalidTunnelId,
    LoginNotSupported,
    InvalidState,
    OauthAlreadyUsed,
    #[serde(rename = "INVALID_LOGIN_CODE")]
    LoginCodeInvalid,
    LoginCodeUsed,
    InvalidCodeVerifier,
    MissingAuth,
    InvalidToken,
    InvalidRefreshToken,
    Forbidden,
    EmailNotAllowed,
    EmailMismatch,
    TunnelNotFound,
    TunnelSlugConflict,
    PayloadTooLarge,
    TunnelQuotaExceeded,
    RateLimited,
    InternalError,
    CloudflareError,
    TunnelCloudflareDeletionFailed,
    SlugExhausted,
    TunnelStopPendingActiveConnections,
    DatabaseUnavailable,
    ServiceUnavailable,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into(), details: None, retry_after: None }
    }

    fn status(self) -> StatusCode {
        use Code::*;
        match self {
            InvalidInput | InvalidPort | InvalidSlug | InvalidTunnelId | LoginNotSupported => StatusCode::BAD_REQUEST,
            InvalidState | OauthAlreadyUsed | LoginCodeInvalid | LoginCodeUsed | InvalidCodeVerifier => {
                StatusCode::BAD_REQUEST
            }
            MissingAuth | InvalidToken | InvalidRefreshToken => StatusCode::UNAUTHORIZED,
            Forbidden | EmailNotAllowed | EmailMismatch => StatusCode::FORBIDDEN,
            TunnelNotFound => StatusCode::NOT_FOUND,
            TunnelSlugConflict => StatusCode::CONFLICT,
            PayloadTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            TunnelQuotaExceeded | RateLimited => StatusCode::TOO_MANY_REQUESTS,
            InternalError => StatusCode::INTERNAL_SERVER_ERROR,
            CloudflareError | TunnelCloudflareDeletionFailed => StatusCode::BAD_GATEWAY,
            SlugExhausted | TunnelStopPendingActiveConnections | DatabaseUnavailable | ServiceUnavailable => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        }
    }
}

impl Error {
    /// The same error for a missing tunnel and for another user's, so that callers cannot probe for tunnels.
    pub fn not_found() -> Self {
        Code::TunnelNotFound.because("you have no such tunnel")
    }

    /// An input error. `path` leads to the bad value, as in `requests[3].method`, or is empty for the whole input.
    pub fn invalid(path: &str, problem: &str) -> Self {
        // A parser's message may quote any amount of the input.
        let [path, problem] = [path, problem].map(|text| &text[..text.floor_char_boundary(200)]);
        match path.split(['.', '[']).next().filter(|field| !field.is_empty()) {
            Some(field) => Code::InvalidInput
                .because(format!("{path}: {problem}"))
                .with_details(json!({"formErrors": [], "fieldErrors": {field: [problem]}})),
            None => {
                Code::InvalidInput.because(problem).with_details(json!({"formErrors": [problem], "fieldErrors": {}}))
            }
        }
    }

    pub fn status(&self) -> StatusCode {
        self.code.status()
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn with_details(self, details: Value) -> Self {
        Self { details: Some(details), ..self }
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut response = (self.code.status(), Json(&self)).into_response();
        if let Some(wait) = self.retry_after {
            let seconds = wait.as_secs_f64().ceil().max(1.0) as u64;
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        if response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Unavailable> for Error {
    fn from(error: Unavailable) -> Self {
        Code::DatabaseUnavailable.because(error.to_string()).retry_after(Duration::from_secs(5))
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        let cause = match &error {
            // A parse error may quote the reply, and the reply may be a Secret.
            kube::Error::SerdeError(_) => "its reply cannot be read".into(),
            error => describe(error),
        };
        tracing::warn!(error = cause, "a Kubernetes call for the API failed");
        match error {
            kube::Error::Api(status) if status.code < 500 && !matches!(status.code, 409 | 429) => {
                Code::InternalError.because(format!("Kubernetes refused the operator: {cause}"))
            }
            _ => Code::ServiceUnavailable
                .because(format!("the operator cannot use Kubernetes just now: {cause}"))
                .retry_after(Duration::from_secs(1)),
        }
    }
}
