//! Self-hosted applications.

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::IntoResponse,
    routing::{get, post},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Access, PAGING, invalid, new_id, policies::Entry, random_hex};
use crate::{
    App,
    cloudflare::{
        Account, ApiError, Cloudflare,
        envelope::{Body, Reply, success},
        listing::{Parameters, allows, is_true},
        zones::Zone,
    },
};

const MOST_APPS: usize = 500;
const MOST_DESTINATIONS: usize = 50;
/// Fields that only Cloudflare sets.
const READ_ONLY: [&str; 4] = ["id", "uid", "aud", "updated_at"];

type AppPath = Path<(String, String)>;

#[derive(Deserialize)]
struct Draft {
    #[serde(rename = "type")]
    kind: String,
    name: Option<String>,
    domain: String,
    #[serde(default)]
    destinations: Vec<Destination>,
    #[serde(default)]
    policies: Vec<Entry>,
    #[serde(flatten)]
    settings: Map<String, Value>,
}

#[derive(Deserialize)]
struct Destination {
    uri: String,
}

pub fn routes() -> Router<Cloudflare> {
    Router::new()
        .route("/apps", get(list).post(create))
        .route("/apps/{id}", get(read).put(replace).delete(delete))
        .route("/apps/{id}/revoke_tokens", post(revoke_tokens))
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let account = cloudflare.account();
    let is_exact = is_true(&query, "exact");
    let fits =
        |key, text: &str| allows(&query, key, |wanted| if is_exact { text == wanted } else { text.contains(wanted) });
    let apps = account.access.apps.iter().filter(|app| fits("name", &app.name) && fits("domain", &app.destinations[0]));
    PAGING.page(apps.map(to_json).collect(), &query, &account.settings)
}

async fn read(State(cloudflare): State<Cloudflare>, Path((_, id)): AppPath) -> Reply {
    let access = &cloudflare.account().access;
    success(to_json(&access.apps[access.place_of(&id)?]))
}

async fn create(State(cloudflare): State<Cloudflare>, Body(draft): Body<Draft>) -> Result<impl IntoResponse, ApiError> {
    let Account { access, settings, .. } = &mut *cloudflare.account();
    let app = access.accept(draft, new_id(), random_hex::<32>())?;
    if !settings.takes_inline_policies && app.policies.iter().any(|policy| !policy.reusable) {
        return Err(invalid("a new application can have only reusable policies"));
    }
    if access.apps.len() >= MOST_APPS {
        return Err(invalid("the account has too many applications"));
    }
    let reply = success(to_json(&app))?;
    access.apps.push(app);
    Ok((StatusCode::CREATED, reply))
}

async fn replace(State(cloudflare): State<Cloudflare>, Path((_, id)): AppPath, Body(draft): Body<Draft>) -> Reply {
    let access = &mut cloudflare.account().access;
    let place = access.place_of(&id)?;
    access.apps[place] = access.accept(draft, id, access.apps[place].aud.clone())?;
    success(to_json(&access.apps[place]))
}

async fn delete(State(cloudflare): State<Cloudflare>, Path((_, id)): AppPath) -> Result<impl IntoResponse, ApiError> {
    let access = &mut cloudflare.account().access;
    access.apps.remove(access.place_of(&id)?);
    Ok((StatusCode::ACCEPTED, success(json!({"id": id}))?))
}

async fn revoke_tokens(State(cloudflare): State<Cloudflare>, Path((_, id)): AppPath) -> Reply {
    let access = &mut cloudflare.account().access;
    access.place_of(&id)?;
    access.sessions.retain(|(app, _)| *app != id);
    success(Value::Null)
}

impl Access {
    fn place_of(&self, id: &str) -> Result<usize, ApiError> {
        let place = self.apps.iter().position(|app| app.id == id);
        place.ok_or_else(|| ApiError::new(404, 11021, "access.api.error.unknown_application"))
    }

    fn accept(&self, draft: Draft, id: String, aud: String) -> Result<App, ApiError> {
        if draft.kind != "self_hosted" {
            return Err(invalid("only self_hosted applications are simulated"));
        }
        let mut destinations = vec![checked(&draft.domain)?];
        for destination in &draft.destinations {
            destinations.extend(Some(checked(&destination.uri)?).filter(|uri| !destinations.contains(uri)));
        }
        if destinations.len() > MOST_DESTINATIONS {
            return Err(invalid("too many destinations"));
        }
        let mut taken = self.apps.iter().filter(|other| other.id != id).flat_map(|other| &other.destinations);
        if taken.any(|uri| destinations.contains(uri)) {
            return Err(ApiError::new(409, 11010, "access.api.error.application_already_exists"));
        }
        // A PUT replaces the whole application, so what it leaves out returns to its default.
        let mut settings = draft.settings;
        settings.retain(|key, _| !READ_ONLY.contains(&key.as_str()));
        settings.entry("session_duration").or_insert("24h".into());
        settings.entry("eager_redirect_cookie_setting").or_insert(true.into());
        let (name, policies) = (draft.name.unwrap_or(draft.domain), self.resolve(draft.policies)?);
        Ok(App { id, aud, name, destinations, policies, settings })
    }
}

fn checked(uri: &str) -> Result<String, ApiError> {
    let (hostname, path) = uri.split_at(uri.find('/').unwrap_or(uri.len()));
    let hostname = hostname.to_lowercase();
    Zone::of(&hostname).map(|_| format!("{hostname}{path}")).ok_or_else(|| invalid("domain does not belong to zone"))
}

fn to_json(app: &App) -> Value {
    let policies = app.policies.iter().zip(1..).map(|(policy, precedence)| {
        let mut policy = json!(policy);
        policy["precedence"] = precedence.into();
        policy
    });
    let destinations = app.destinations.iter().map(|uri| json!({"type": "public", "uri": uri}));
    let mut json = json!({
        "id": app.id, "uid": app.id, "aud": app.aud, "type": "self_hosted", "name": app.name,
        "domain": app.destinations[0], "destinations": destinations.collect::<Value>(),
        "self_hosted_domains": app.destinations, "policies": policies.collect::<Value>(),
    });
    app.settings.iter().for_each(|(key, value)| json[key] = value.clone());
    json
}
