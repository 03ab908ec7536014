//! `POST /v1/keys`: writes a read-only API key to the Secret of a user or a namespace.

use std::sync::Arc;

use axum::{Json, body::Body, extract::State};

use crate::{
    api::{
        Api,
        error::{Error, Result},
        input,
    },
    wire::{KeyLocation, Scope},
};

/// The same limit as for a Tunnel's `spec.owner`.
const MAX_NAME_CHARS: usize = 512;
/// Small, because the route is unauthenticated.
const MAX_BODY_BYTES: usize = 8 << 10;

/// Ask for a key
///
/// It takes no token: the key goes into a Secret that only its rightful readers can get. No Secret
/// is made for a scope that has no route and no tunnel, live or stopped, but the answer is the same.
#[utoipa::path(post, path = "/v1/keys", security(()), request_body = Scope, responses((status = OK, body = KeyLocation)))]
pub async fn request_key(State(api): State<Arc<Api>>, body: Body) -> Result<Json<KeyLocation>> {
    let scope: Scope = input::json_within(MAX_BODY_BYTES, body).await?;
    let (Scope::User(name) | Scope::Namespace(name)) = &scope;
    if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) || name.contains('\0') {
        return Err(Error::invalid("", &format!("a name is 1 to {MAX_NAME_CHARS} characters")));
    }
    // Only a scope that is in use gets a Secret, which bounds the number of Secrets.
    let has_live_tunnels = !api.live_tunnels(&scope).is_empty();
    let has_history = async { Ok(api.store.has_history(&scope).await?) };
    api.keys.request(scope.clone(), has_live_tunnels, has_history).await.map(Json)
}
