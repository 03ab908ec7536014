//! Self-hosted applications, each on one domain.

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::IntoResponse,
    routing::get,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Access, PAGING, invalid, new_id, policies::Entry, random_hex};
use crate::{
    App,
    cloudflare::{
        ApiError, Cloudflare,
        envelope::{Body, Reply, success},
        listing::{Parameters, allows},
        zones::Zone,
    },
};

const MOST_APPS: usize = 500;

type AppPath = Path<(String, String)>;

#[derive(Deserialize)]
struct Draft {
    #[serde(rename = "type")]
    kind: String,
    name: Option<String>,
    domain: String,
    #[serde(default)]
    policies: Vec<Entry>,
}

pub fn routes() -> Router<Cloudflare> {
    Router::new().route("/apps", get(list).post(create)).route("/apps/{id}", get(read).put(replace).delete(delete))
}

async fn list(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let account = cloudflare.account();
    let is_exact = query.get("exact").is_some_and(|exact| exact == "true");
    let fits =
        |key, text: &str| allows(&query, key, |wanted| if is_exact { text == wanted } else { text.contains(wanted) });
    let apps = account.access.apps.iter().filter(|app| fits("name", &app.name) && fits("domain", &app.domain));
    PAGING.page(apps.map(to_json).collect(), &query, &account.settings)
}

async fn read(State(cloudflare): State<Cloudflare>, Path((_, id)): AppPath) -> Reply {
    let access = &cloudflare.account().access;
    success(to_json(&access.apps[access.place_of(&id)?]))
}

async fn create(State(cloudflare): State<Cloudflare>, Body(draft): Body<Draft>) -> Result<impl IntoResponse, ApiError> {
    let access = &mut cloudflare.account().access;
    let app = access.accept(draft, new_id(), random_hex::<32>())?;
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

impl Access {
    fn place_of(&self, id: &str) -> Result<usize, ApiError> {
        let place = self.apps.iter().position(|app| app.id == id);
        place.ok_or_else(|| ApiError::new(404, 11021, "access.api.error.unknown_application"))
    }

    fn accept(&self, draft: Draft, id: String, aud: String) -> Result<App, ApiError> {
        if draft.kind != "self_hosted" {
            return Err(invalid("only self_hosted applications are simulated"));
        }
        let domain = draft.domain.to_lowercase();
        let hostname = domain.split_once('/').map_or(&*domain, |(hostname, _)| hostname);
        if !Zone::any_holds(hostname) {
            return Err(invalid("domain does not belong to zone"));
        }
        if self.apps.iter().any(|other| other.domain == domain && other.id != id) {
            return Err(ApiError::new(409, 11010, "access.api.error.application_already_exists"));
        }
        let policies = self.resolve(draft.policies)?;
        Ok(App { id, aud, name: draft.name.unwrap_or_else(|| domain.clone()), domain, policies })
    }
}

fn to_json(app: &App) -> Value {
    let policies = app.policies.iter().zip(1..).map(|(policy, precedence)| {
        let mut policy = json!(policy);
        policy["precedence"] = precedence.into();
        policy
    });
    json!({
        "id": app.id, "uid": app.id, "aud": app.aud, "type": "self_hosted", "name": app.name,
        "domain": app.domain, "destinations": [{"type": "public", "uri": app.domain}],
        "session_duration": "24h", "policies": policies.collect::<Vec<_>>(),
    })
}
