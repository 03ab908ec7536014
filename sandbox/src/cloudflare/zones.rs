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
use crate::{Settings, ZoneState, fixed};

const PAGING: Paging = Paging { default_size: 20, sizes: 5..=50, tells_total_pages: true };
const ZONES: [Zone; 3] = [
    Zone { id: fixed::ZONE_ID, name: fixed::BASE_DOMAIN },
    Zone { id: fixed::OTHER_ZONE_ID, name: fixed::OTHER_DOMAIN },
    Zone { id: fixed::INTERNATIONAL_ZONE_ID, name: fixed::INTERNATIONAL_DOMAIN },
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

    pub fn of(hostname: &str) -> Option<Self> {
        let holds =
            |zone: &Zone| hostname.strip_suffix(zone.name).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
        ZONES.into_iter().find(holds)
    }

    pub fn state(self, settings: &Settings) -> Option<ZoneState> {
        settings.zone_states.get(self.name).copied()
    }

    pub fn is_hidden(self, settings: &Settings) -> bool {
        settings.hidden_zones.iter().any(|name| name == self.name)
    }

    /// The API knows an international name only so.
    fn unicode_name(self) -> String {
        idna::domain_to_unicode(self.name).0
    }

    fn to_json(self, settings: &Settings) -> Value {
        let state = self.state(settings);
        let status = if state == Some(ZoneState::Pending) { "pending" } else { "active" };
        let (kind, servers) = match state {
            Some(ZoneState::Partial) => ("partial", "original_name_servers"),
            _ => ("full", "name_servers"),
        };
        let plan = if settings.record_quota <= 200 { "free" } else { "pro" };
        let mut permissions = vec!["#zone:read", "#dns_records:edit"];
        permissions.extend(settings.purge_permission.then_some("#cache_purge:edit"));
        json!({
            "plan": {"legacy_id": plan}, "created_on": "2026-01-01T00:00:00Z", "permissions": permissions,
            "id": self.id, "name": self.unicode_name(), "status": status, "type": kind,
            "paused": state == Some(ZoneState::Paused), servers: [fixed::NAME_SERVER_NAME],
            "account": {"id": fixed::ACCOUNT_ID, "name": "Sandbox"},
        })
    }
}

pub fn routes() -> Router<Cloudflare> {
    Router::new()
        .route("/zones", get(list))
        .route("/zones/{zone}", get(read))
        .route("/user/tokens/verify", get(verify))
        .route("/accounts/{account}/tokens/verify", get(verify))
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let settings = cloudflare.settings();
    let wanted = |zone: &Zone| {
        !zone.is_hidden(&settings)
            && allows(&query, "name", |name| name.eq_ignore_ascii_case(&zone.unicode_name()))
            && allows(&query, "account.id", |id| id == fixed::ACCOUNT_ID)
    };
    PAGING.page(ZONES.into_iter().filter(wanted).map(|zone| zone.to_json(&settings)).collect(), &query, &settings)
}

async fn read(State(cloudflare): State<Cloudflare>, Path(id): Path<String>) -> Reply {
    success(Zone::find(&id)?.to_json(&cloudflare.settings()))
}

/// Only a valid token gets this far.
async fn verify() -> Reply {
    success(json!({"id": "70ce70ce70ce70ce70ce70ce70ce70ce", "status": "active"}))
}
