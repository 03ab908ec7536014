//! Service tokens, with which machines pass.

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::IntoResponse,
    routing::{delete, get},
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{PAGING, invalid, new_id, random_hex};
use crate::cloudflare::{
    ApiError, Cloudflare,
    envelope::{Body, Reply, success},
    listing::Parameters,
};

const MOST_TOKENS: usize = 50;

#[derive(Serialize)]
pub struct ServiceToken {
    pub id: String,
    name: String,
    pub client_id: String,
    /// Shown once, when the token is made.
    #[serde(skip)]
    pub client_secret: String,
}

#[derive(Deserialize)]
struct Draft {
    name: String,
}

pub fn routes() -> Router<Cloudflare> {
    Router::new().route("/service_tokens", get(list).post(create)).route("/service_tokens/{id}", delete(revoke))
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let account = cloudflare.account();
    PAGING.page(account.access.service_tokens.iter().map(|token| json!(token)).collect(), &query, &account.settings)
}

async fn create(State(cloudflare): State<Cloudflare>, Body(draft): Body<Draft>) -> Result<impl IntoResponse, ApiError> {
    let tokens = &mut cloudflare.account().access.service_tokens;
    if tokens.len() >= MOST_TOKENS {
        return Err(invalid("the account has too many service tokens"));
    }
    let client_id = random_hex::<16>() + ".access";
    let token = ServiceToken { id: new_id(), name: draft.name, client_id, client_secret: random_hex::<32>() };
    let mut shown = json!(token);
    shown["client_secret"] = json!(token.client_secret);
    tokens.push(token);
    Ok((StatusCode::CREATED, success(shown)?))
}

async fn revoke(State(cloudflare): State<Cloudflare>, Path((_, id)): Path<(String, String)>) -> Reply {
    let tokens = &mut cloudflare.account().access.service_tokens;
    let place = tokens.iter().position(|token| token.id == id);
    let place = place.ok_or_else(|| ApiError::new(404, 12128, "access.api.error.unknown_service_token"))?;
    success(json!(tokens.remove(place)))
}
