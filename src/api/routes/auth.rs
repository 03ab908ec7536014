//! The CLI's side of a login, in rs-tunnel's protocol. These routes take no bearer token.

use std::sync::Arc;

use axum::{
    Extension, Json,
    body::Body,
    extract::{Request, State},
    http::HeaderMap,
    middleware::Next,
    response::Response,
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use chrono::Utc;

use super::{DONE, Done};
use crate::{
    api::{
        Api,
        error::{Code, Error, Result},
        input,
        login::{AccessToken, Attempt, Login, LoginCode, Person, RefreshToken},
        signer::Signer,
    },
    net::visitor,
    wire::login::{Exchange, Poll, Profile, Progress, Refresh, Start, Started, Tokens, challenge_of},
};

/// Small, since anyone may send one.
const MAX_BODY_BYTES: usize = 4 << 10;
const MAX_EMAIL_BYTES: usize = 254;
const SHA256_BYTES: usize = 32;

pub async fn limit_by_address(login: Extension<Arc<Login>>, request: Request, next: Next) -> Result<Response> {
    login.requests.spend(request.headers())?;
    Ok(next.run(request).await)
}

/// The answer is the same whoever may log in.
pub async fn start(
    State(api): State<Arc<Api>>,
    login: Extension<Arc<Login>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Started>> {
    login.starts.spend(&headers)?;
    let Start { email, code_challenge } = input::json_within(MAX_BODY_BYTES, body).await?;
    if !URL_SAFE_NO_PAD.decode(&code_challenge).is_ok_and(|hash| hash.len() == SHA256_BYTES) {
        return Err(Error::invalid("codeChallenge", "expected the verifier's SHA-256, in base64url with no padding"));
    }
    if email.as_ref().is_some_and(|email| email.len() > MAX_EMAIL_BYTES || !email.contains('@')) {
        return Err(Error::invalid("email", "expected an address, such as dev@example.com"));
    }
    let attempt = Attempt {
        challenge: code_challenge,
        email: email.map(|email| email.trim().to_ascii_lowercase()),
        address: visitor::address(&headers),
        began_at: Utc::now(),
    };
    let state = api.keys.signer().await?.sign(&attempt, attempt.expires_at())?;
    Ok(Json(Started { authorize_url: format!("{}{}?state={state}", login.url(), Login::PAGE), state }))
}

pub async fn status(State(api): State<Arc<Api>>, login: Extension<Arc<Login>>, body: Body) -> Result<Json<Progress>> {
    let Poll { state } = input::json_within(MAX_BODY_BYTES, body).await?;
    let signer = api.keys.signer().await?;
    let Some(attempt) = signer.verify::<Attempt>(&state) else { return Ok(Json(Progress::Expired)) };
    Ok(Json(match login.sessions.cached(&login.sessions.name_for(&attempt.challenge)) {
        None => Progress::Pending,
        Some(session) if session.record.challenge.is_none() => Progress::Expired,
        Some(session) => Progress::Authorized {
            login_code: signer.sign(&LoginCode(session.id), session.record.expires_at(&login.settings))?,
        },
    }))
}

pub async fn exchange(State(api): State<Arc<Api>>, login: Extension<Arc<Login>>, body: Body) -> Result<Json<Tokens>> {
    let Exchange { login_code, code_verifier } = input::json_within(MAX_BODY_BYTES, body).await?;
    let signer = api.keys.signer().await?;
    let unknown = || Code::LoginCodeInvalid.because("the login code is wrong or has expired");
    let LoginCode(id) = signer.verify(&login_code).ok_or_else(unknown)?;
    let session = login.sessions.find(&id.name).await?.filter(|session| session.id == id).ok_or_else(unknown)?;
    match &session.record.challenge {
        None => return Err(Code::LoginCodeUsed.because("this login code has been used")),
        Some(challenge) if *challenge != challenge_of(&code_verifier) => {
            return Err(Code::InvalidCodeVerifier.because("another program began this login"));
        }
        Some(_) => login.sessions.mark_exchanged(&session).await?,
    }
    issue(&signer, login.person(&id, Code::EmailNotAllowed).await?).map(Json)
}

pub async fn refresh(State(api): State<Arc<Api>>, login: Extension<Arc<Login>>, body: Body) -> Result<Json<Tokens>> {
    let Refresh { refresh_token } = input::json_within(MAX_BODY_BYTES, body).await?;
    let signer = api.keys.signer().await?;
    let expired = || Code::InvalidRefreshToken.because("your session has expired");
    let RefreshToken(id) = signer.verify(&refresh_token).ok_or_else(expired)?;
    issue(&signer, login.person(&id, Code::InvalidRefreshToken).await?).map(Json)
}

/// The session's tunnels end with it. A token that is no longer good has nothing to end.
pub async fn logout(State(api): State<Arc<Api>>, login: Extension<Arc<Login>>, body: Body) -> Result<Json<Done>> {
    let Refresh { refresh_token } = input::json_within(MAX_BODY_BYTES, body).await?;
    if let Some(RefreshToken(id)) = api.keys.signer().await?.verify(&refresh_token) {
        login.sessions.delete(&id).await?;
    }
    Ok(DONE)
}

fn issue(signer: &Signer, Person { identity, session }: Person) -> Result<Tokens> {
    Ok(Tokens {
        access_token: signer.sign(&AccessToken(session.clone()), Utc::now() + AccessToken::LIFETIME)?,
        refresh_token: signer.sign(&RefreshToken(session), identity.expires_at)?,
        expires_in_sec: AccessToken::LIFETIME.num_seconds(),
        profile: Profile { email: identity.email, ..Profile::default() },
    })
}
