//! `/zones/{zone}/dns_records`.

mod draft;

use axum::{
    Router,
    extract::{Path, State},
    routing::{get, post},
};
use serde::Deserialize;
use serde_json::{Value, json};

use self::draft::{Draft, Fields, invalid, to_json};
use super::{
    Cloudflare,
    envelope::{ApiError, Body, Reply, success},
    listing::{Paging, Parameters, allows, is_true},
    lookup::{delegation, gives_address},
    now,
    zones::Zone,
};
use crate::Record;

const PAGING: Paging = Paging { default_size: 100, sizes: 1..=5_000_000, tells_total_pages: true };
const LARGEST_BATCH: usize = 200;

/// The zone's id and the record's.
type RecordPath = Path<(String, String)>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Batch {
    deletes: Vec<Fields>,
    patches: Vec<Fields>,
    puts: Vec<Fields>,
    posts: Vec<Fields>,
}

pub fn routes() -> Router<Cloudflare> {
    let routes = Router::new()
        .route("/", get(list).post(create))
        .route("/batch", post(batch))
        .route("/{id}", get(read).patch(patch).put(put).delete(delete));
    Router::new().nest("/zones/{zone}/dns_records", routes)
}

async fn list(State(cloudflare): State<Cloudflare>, Path(zone): Path<String>, query: Parameters) -> Reply {
    let zone = Zone::find(&zone)?;
    let wanted = |record: &&Record| {
        record.zone_id == zone.id
            && allows(&query, "type", |kind| kind.eq_ignore_ascii_case(&record.kind))
            && allows(&query, "proxied", |proxied| proxied == record.proxied.to_string())
            && allows(&query, "comment.present", |_| record.comment.is_some())
            && allows(&query, "comment.absent", |_| record.comment.is_none())
            && text_matches(&query, "name", &record.name)
            && text_matches(&query, "content", &record.content)
            && text_matches(&query, "comment", record.comment.as_deref().unwrap_or_default())
    };
    let account = cloudflare.account();
    let with_shadows = is_true(&query, "include_shadow_metadata");
    let describe = |record: &Record| {
        let mut json = to_json(record);
        let shadow = delegation(&account.records, &record.name).filter(|ns| with_shadows && ns.id != record.id);
        shadow.inspect(|ns| json["meta"]["shadowed_by"] = json!([ns.id]));
        json
    };
    PAGING.page(account.records.iter().filter(wanted).map(describe).collect(), &query, &account.settings)
}

fn text_matches(query: &Parameters, field: &str, text: &str) -> bool {
    let text = text.to_lowercase();
    let passes = |suffix: &str, test: fn(&str, &str) -> bool| {
        allows(query, &format!("{field}{suffix}"), |wanted| test(&text, &wanted.to_lowercase()))
    };
    passes("", str::eq)
        && passes(".exact", str::eq)
        && passes(".contains", |text, wanted| text.contains(wanted))
        && passes(".startswith", |text, wanted| text.starts_with(wanted))
        && passes(".endswith", |text, wanted| text.ends_with(wanted))
}

async fn read(State(cloudflare): State<Cloudflare>, Path((zone, id)): RecordPath) -> Reply {
    transact(&cloudflare, &zone, |draft| Ok(to_json(&draft.records[draft.position(&id)?])))
}

async fn create(State(cloudflare): State<Cloudflare>, Path(zone): Path<String>, Body(fields): Body<Fields>) -> Reply {
    transact(&cloudflare, &zone, |draft| draft.create(fields))
}

async fn patch(
    State(cloudflare): State<Cloudflare>,
    Path((zone, id)): RecordPath,
    Body(fields): Body<Fields>,
) -> Reply {
    transact(&cloudflare, &zone, |draft| draft.patch(Fields { id, ..fields }))
}

async fn put(State(cloudflare): State<Cloudflare>, Path((zone, id)): RecordPath, Body(fields): Body<Fields>) -> Reply {
    transact(&cloudflare, &zone, |draft| draft.put(Fields { id, ..fields }))
}

async fn delete(State(cloudflare): State<Cloudflare>, Path((zone, id)): RecordPath) -> Reply {
    transact(&cloudflare, &zone, |draft| draft.delete(&id).map(|_| json!({"id": id})))
}

async fn batch(State(cloudflare): State<Cloudflare>, Path(zone): Path<String>, Body(batch): Body<Batch>) -> Reply {
    if batch.deletes.len() + batch.patches.len() + batch.puts.len() + batch.posts.len() > LARGEST_BATCH {
        return Err(invalid(9000, "The batch has too many changes."));
    }
    transact(&cloudflare, &zone, |draft| {
        let mut each = |changes: Vec<Fields>, apply: fn(&mut Draft, Fields) -> Result<Value, ApiError>| {
            changes.into_iter().map(|fields| apply(draft, fields)).collect::<Result<Value, _>>()
        };
        let deletes = each(batch.deletes, |draft, fields| draft.delete(&fields.id))?;
        let patches = each(batch.patches, Draft::patch)?;
        let puts = each(batch.puts, Draft::put)?;
        let posts = each(batch.posts, Draft::create)?;
        Ok(json!({"deletes": deletes, "patches": patches, "puts": puts, "posts": posts}))
    })
}

/// Keeps the changes only if all of them succeed.
fn transact(cloudflare: &Cloudflare, zone: &str, change: impl FnOnce(&mut Draft) -> Result<Value, ApiError>) -> Reply {
    let (mut account, began) = (cloudflare.account(), now());
    let mut draft =
        Draft { zone: Zone::find(zone)?, quota: account.settings.record_quota, records: account.records.clone() };
    let result = change(&mut draft)?;
    // A name whose records are exchanged in one batch never stops resolving.
    for new in draft.records.iter_mut().filter(|new| new.created_on >= began) {
        if let Some(old) = account.records.iter().find(|old| old.name == new.name && gives_address(old)) {
            new.created_on.clone_from(&old.created_on);
        }
    }
    account.records = draft.records;
    success(result)
}
