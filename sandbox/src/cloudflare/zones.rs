//! Zones, and the verification of tokens.

use axum::{
    Router,
    extract::{Path, State},
    routing::get,
};
use serde_json::{Value, json};

use super::{
    Cloudflare,
    envelope::{ApiError, Reply, success},
    listing::{Paging, Parameters, allows},
};
use crate::{Settings, fixed};

const PAGING: Paging = Paging { default_size: 20, sizes: 5..=50, tells_total_pages: true };
const ZONES: [Zone; 2] = [
    Zone { id: fixed::ZONE_ID, name: fixed::BASE_DOMAIN },
    Zone { id: fixed::OTHER_ZONE_ID, name: fixed::OTHER_DOMAIN },
];

#[derive(Clone, Copy)]
pub struct Zone {
    pub id: &'static str,
    pub name: &'static str,
}

impl Zone {
    pub fn find(id: &str) -> Result<Self, ApiError> {
        ZONES.into_iter().find(|zone| zone.id == id).ok_or_else(ApiError::forbidden)
    }

    pub fn any_holds(hostname: &str) -> bool {
        let holds =
            |zone: &Zone| hostname.strip_suffix(zone.name).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
        ZONES.iter().any(holds)
    }

    pub fn is_hidden(self, settings: &Settings) -> bool {
        settings.hidden_zones.iter().any(|name| name == self.name)
    }

    fn to_json(self) -> Value {
        json!({
            "id": self.id, "name": self.name, "status": "active", "type": "full", "paused": false,
            "account": {"id": fixed::ACCOUNT_ID, "name": "Sandbox"},
        })
    }
}

pub fn routes() -> Router<Cloudflare> {
    Router::new()
        .route("/zones", get(list))
        .route("/zones/{zone}", get(async |Path(id): Path<String>| success(Zone::find(&id)?.to_json())))
        .route("/user/tokens/verify", get(verify))
        .route("/accounts/{account}/tokens/verify", get(verify))
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let settings = cloudflare.settings();
    let wanted = |zone: &Zone| {
        !zone.is_hidden(&settings)
            && allows(&query, "name", |name| name.eq_ignore_ascii_case(zone.name))
            && allows(&query, "account.id", |id| id == fixed::ACCOUNT_ID)
    };
    PAGING.page(ZONES.into_iter().filter(wanted).map(Zone::to_json).collect(), &query, &settings)
}

/// Only a valid token gets this far.
async fn verify() -> Reply {
    success(json!({"id": "70ce70ce70ce70ce70ce70ce70ce70ce", "status": "active"}))
}
