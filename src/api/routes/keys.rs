//! Has a key put in its Secret.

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

/// As for a Tunnel's owner.
const MAX_NAME_CHARS: usize = 512;
/// Small, since anyone may send one.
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
    // This is what bounds the number of Secrets.
    let is_live = !api.live_tunnels(&scope).is_empty();
    let has_history = async { Ok(api.store.has_history(&scope).await?) };
    api.keys.offer(scope.clone(), is_live, has_history).await.map(Json)
}
