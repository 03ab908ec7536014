//! `/zones/{zone}/dns_records`.

use std::net::{Ipv4Addr, Ipv6Addr};

use axum::{
    Router,
    extract::{Path, State},
    routing::{get, post},
};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use uuid::Uuid;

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
const LONGEST_COMMENT: usize = 100;
const LARGEST_BATCH: usize = 200;
const AUTOMATIC_TTL: u32 = 1;

/// The zone's id and the record's.
type RecordPath = Path<(String, String)>;

/// The fields that a request gives.
#[derive(Deserialize)]
struct Fields {
    /// Only in a batch.
    #[serde(default)]
    id: String,
    #[serde(rename = "type")]
    kind: Option<String>,
    name: Option<String>,
    content: Option<String>,
    proxied: Option<bool>,
    ttl: Option<u32>,
    /// Null removes the comment, which absence does not.
    #[serde(default, deserialize_with = "present")]
    comment: Option<Option<String>>,
    tags: Option<Vec<String>>,
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(field).map(Some)
}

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

/// A copy of the account's records, with changes to one zone under way.
struct Draft {
    zone: Zone,
    quota: usize,
    records: Vec<Record>,
}

impl Draft {
    fn position(&self, id: &str) -> Result<usize, ApiError> {
        let position = self.records.iter().position(|record| record.id == id && record.zone_id == self.zone.id);
        position.ok_or_else(|| ApiError::new(404, 81044, "Record does not exist."))
    }

    fn create(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let record = self.fill(self.blank(Uuid::new_v4().simple().to_string(), now()), fields)?;
        if self.records.iter().filter(|other| other.zone_id == self.zone.id).count() >= self.quota {
            return Err(ApiError::new(400, 81045, "Record quota exceeded."));
        }
        let result = to_json(&record);
        self.records.push(record);
        Ok(result)
    }

    fn patch(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let position = self.position(&fields.id)?;
        self.records[position] = self.fill(self.records[position].clone(), fields)?;
        Ok(to_json(&self.records[position]))
    }

    fn put(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let position = self.position(&fields.id)?;
        let Record { kind, created_on, .. } = self.records[position].clone();
        self.records[position] = Record { kind, ..self.blank(fields.id.clone(), created_on) };
        self.patch(fields)
    }

    fn delete(&mut self, id: &str) -> Result<Value, ApiError> {
        Ok(to_json(&self.records.remove(self.position(id)?)))
    }

    fn blank(&self, id: String, created_on: String) -> Record {
        Record { id, zone_id: self.zone.id.into(), ttl: AUTOMATIC_TTL, created_on, ..Default::default() }
    }

    /// Lays the fields over a record, and checks the result.
    fn fill(&self, old: Record, fields: Fields) -> Result<Record, ApiError> {
        if fields.tags.is_some_and(|tags| !tags.is_empty()) {
            return Err(invalid(9300, "DNS record has tags, exceeding the quota of 0."));
        }
        if !old.kind.is_empty() && fields.kind.as_ref().is_some_and(|kind| *kind != old.kind) {
            return Err(invalid(9000, "DNS record type cannot be changed."));
        }
        let proxied = fields.proxied.unwrap_or(old.proxied);
        let record = Record {
            kind: fields.kind.unwrap_or(old.kind),
            name: fields.name.map_or(old.name, |name| self.full_name(&name)),
            content: fields.content.unwrap_or(old.content),
            proxied,
            ttl: if proxied { AUTOMATIC_TTL } else { fields.ttl.unwrap_or(old.ttl) },
            comment: fields.comment.unwrap_or(old.comment).filter(|comment| !comment.is_empty()),
            modified_on: now(),
            ..old
        };
        validate(&record)?;
        let mut neighbours = self.records.iter().filter(|other| other.name == record.name && other.id != record.id);
        neighbours.try_for_each(|other| check_clash(&record, other))?;
        Ok(record)
    }

    /// A name outside the zone is taken as relative to it, which hides a wrong zone id.
    fn full_name(&self, name: &str) -> String {
        let (name, zone) = (name.trim_end_matches('.').to_lowercase(), self.zone.name);
        match name.as_str() {
            "@" => zone.into(),
            _ if name == zone || name.ends_with(&format!(".{zone}")) => name,
            _ => format!("{name}.{zone}"),
        }
    }
}

fn validate(record: &Record) -> Result<(), ApiError> {
    if !is_dns_name(record.name.strip_prefix("*.").unwrap_or(&record.name)) {
        return Err(invalid(9000, "DNS name is invalid."));
    }
    let (content_is_valid, code) = match record.kind.as_str() {
        "A" => (record.content.parse::<Ipv4Addr>().is_ok(), 9005),
        "AAAA" => (record.content.parse::<Ipv6Addr>().is_ok(), 9006),
        "CNAME" => (is_dns_name(&record.content), 9007),
        "TXT" | "MX" | "NS" | "CAA" | "SRV" => (!record.content.is_empty(), 9009),
        _ => return Err(invalid(9000, "DNS record type is invalid.")),
    };
    if !content_is_valid {
        return Err(invalid(code, &format!("Content for {} record is invalid.", record.kind)));
    }
    if record.proxied && !gives_address(record) {
        return Err(invalid(9004, "This record type cannot be proxied."));
    }
    if record.ttl != AUTOMATIC_TTL && !(60..=86400).contains(&record.ttl) {
        return Err(invalid(9021, "Invalid TTL. Must be between 60 and 86400 seconds, or 1 for Automatic."));
    }
    if record.comment.as_ref().is_some_and(|comment| comment.chars().count() > LONGEST_COMMENT) {
        return Err(ApiError::new(400, 9313, "DNS record comment exceeds the maximum length of 100 characters."));
    }
    Ok(())
}

fn check_clash(new: &Record, other: &Record) -> Result<(), ApiError> {
    let (code, message) = if new.kind == "CNAME" && gives_address(other) {
        (81053, "An A, AAAA, or CNAME record with that host already exists.")
    } else if other.kind == "CNAME" && gives_address(new) {
        (81054, "A CNAME record with that host already exists.")
    } else if new.kind == other.kind && new.content == other.content {
        (81058, "An identical record already exists.")
    } else {
        return Ok(());
    };
    Err(ApiError::new(400, code, message))
}

fn is_dns_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    name.len() <= 253 && name.split('.').all(is_label)
}

fn invalid(code: u32, message: &str) -> ApiError {
    ApiError::new(400, code, message)
}

/// The real API does not say which zone a record is in.
fn to_json(record: &Record) -> Value {
    json!({
        "id": record.id, "type": record.kind, "name": record.name, "content": record.content,
        "proxiable": gives_address(record), "proxied": record.proxied, "ttl": record.ttl,
        "comment": record.comment, "tags": [], "settings": {}, "meta": {},
        "created_on": record.created_on, "modified_on": record.modified_on,
    })
}
