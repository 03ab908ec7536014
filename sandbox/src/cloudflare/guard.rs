//! What every call passes first: authentication, the rate limit, and the account in its path.

use std::time::{Duration, Instant};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, Method, header},
    middleware::Next,
    response::{AppendHeaders, IntoResponse, Response},
};

use super::{Account, ApiError, Cloudflare, limiter::Verdict, listing::Paging, zones::Zone};
use crate::{Settings, fixed};

/// One sample of each. A write of DNS was not recorded, and is taken to be like a read.
fn recorded_ms(request: &Request) -> u64 {
    match (request.method().as_str(), request.uri().path().contains("/cfd_tunnel")) {
        ("POST", true) => 1220,
        ("PUT", true) => 1204,
        ("DELETE", true) => 746,
        _ => 330,
    }
}

pub async fn admit(State(cloudflare): State<Cloudflare>, request: Request, next: Next) -> Result<Response, ApiError> {
    if is_from_dashboard(request.headers()) {
        return Ok(next.run(request).await);
    }
    let settings = cloudflare.settings();
    let latency_ms = settings.latency_ms + if settings.recorded_pace { recorded_ms(&request) } else { 0 };
    if latency_ms > 0 {
        tokio::time::sleep(Duration::from_millis(latency_ms)).await;
    }
    cloudflare.account().lock_out(authenticate(&request, &settings))?;
    let path = request.uri().path().trim_start_matches("/client/v4").to_owned();
    authorize(&path, &settings)?;
    let answer = async || match path.ends_with("/cfd_tunnel") && !settings.tunnel_permission {
        true if request.method() == Method::GET => Paging::nothing().into_response(),
        true => ApiError::forbidden().into_response(),
        false => next.run(request).await,
    };
    let Some(limit) = settings.rate_limit else {
        return Ok(answer().await);
    };

    let verdict = cloudflare.account().limiter.count(limit, Instant::now());
    // Some endpoints name a policy of their own.
    let (name, extra) = if path == "/zones" { ("list_zones", 1) } else { ("default", 0) };
    let headers = |left: usize, reset: u64| {
        let policy = format!("\"{name}\";q={};w={}", limit.quota + extra, limit.window_seconds);
        AppendHeaders([("ratelimit", format!("\"{name}\";r={};t={reset}", left + extra)), ("ratelimit-policy", policy)])
    };
    Ok(match verdict {
        Verdict::Allowed { left, reset } => (headers(left, reset), answer().await).into_response(),
        Verdict::Blocked { seconds } => {
            let error = ApiError::new(429, 971, "Please wait and consider throttling your request speed");
            (headers(0, seconds), [(header::RETRY_AFTER, seconds)], error).into_response()
        }
    })
}

pub fn is_from_dashboard(headers: &HeaderMap) -> bool {
    bearer(headers) == Some(fixed::DASHBOARD_TOKEN)
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let token = headers.get(header::AUTHORIZATION)?.to_str().ok()?.strip_prefix("Bearer ")?;
    let well_formed = !token.is_empty() && token.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    well_formed.then_some(token)
}

fn authenticate(request: &Request, settings: &Settings) -> Result<(), ApiError> {
    let malformed = || {
        ApiError::new(400, 6003, "Invalid request headers").caused_by(6111, "Invalid format for Authorization header")
    };
    let token = bearer(request.headers()).ok_or_else(malformed)?;
    let path = request.uri().path().trim_start_matches("/client/v4");
    if !settings.tokens.iter().any(|valid| valid == token) {
        return Err(match path {
            "/zones" => ApiError::new(403, 9109, "Invalid access token"),
            _ if path.ends_with("/tokens/verify") => ApiError::new(401, 1000, "Invalid API Token"),
            _ => ApiError::forbidden(),
        });
    }
    Ok(())
}

fn authorize(path: &str, settings: &Settings) -> Result<(), ApiError> {
    let zone = path.strip_prefix("/zones/").and_then(|rest| Zone::find(rest.split('/').next()?).ok());
    if zone.is_some_and(|zone| zone.is_hidden(settings)) {
        return Err(ApiError::forbidden());
    }
    match path.strip_prefix("/accounts/").and_then(|rest| rest.split('/').next()) {
        Some(account) if account != fixed::ACCOUNT_ID => Err(ApiError::forbidden()),
        Some(_) if path.contains("/cfd_tunnel/") && !settings.tunnel_permission => Err(ApiError::forbidden()),
        Some(_) if path.contains("/access/") && !settings.access_permission => {
            Err(ApiError::terse(403, 1010, "auth.forbidden"))
        }
        Some(_) if path.contains("/access/") && !settings.has_organization => {
            Err(ApiError::terse(403, 9999, "access.api.error.not_enabled"))
        }
        _ => Ok(()),
    }
}

impl Account {
    fn lock_out(&mut self, verdict: Result<(), ApiError>) -> Result<(), ApiError> {
        self.bad_tokens = if verdict.is_err() { self.bad_tokens + 1 } else { 0 };
        match self.settings.lockout_after {
            Some(most) if self.bad_tokens > most => {
                Err(ApiError::new(429, 10502, "Too many authentication failures. Please try again later."))
            }
            _ => verdict,
        }
    }
}
