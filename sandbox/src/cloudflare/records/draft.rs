//! Changes to a zone's records, and the rules that a record must keep.

use std::net::{Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::{
    Record,
    cloudflare::{ApiError, lookup::gives_address, now, zones::Zone},
};

const LONGEST_COMMENT: usize = 100;
const AUTOMATIC_TTL: u32 = 1;

/// The fields that a request gives.
#[derive(Deserialize)]
pub struct Fields {
    /// Only in a batch.
    #[serde(default)]
    pub id: String,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub name: Option<String>,
    pub content: Option<String>,
    pub proxied: Option<bool>,
    pub ttl: Option<u32>,
    /// Null removes the comment, which absence does not.
    #[serde(default, deserialize_with = "present")]
    pub comment: Option<Option<String>>,
    pub tags: Option<Vec<String>>,
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// A copy of the account's records, with changes to one zone under way.
pub struct Draft {
    pub zone: Zone,
    pub quota: usize,
    pub records: Vec<Record>,
}

impl Draft {
    pub fn position(&self, id: &str) -> Result<usize, ApiError> {
        let position = self.records.iter().position(|record| record.id == id && record.zone_id == self.zone.id);
        position.ok_or_else(|| ApiError::new(404, 81044, "Record does not exist."))
    }

    pub fn create(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let record = self.fill(self.blank(Uuid::new_v4().simple().to_string(), now()), fields)?;
        if self.records.iter().filter(|other| other.zone_id == self.zone.id).count() >= self.quota {
            return Err(ApiError::new(400, 81045, "Record quota exceeded."));
        }
        let result = to_json(&record);
        self.records.push(record);
        Ok(result)
    }

    pub fn patch(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let position = self.position(&fields.id)?;
        self.records[position] = self.fill(self.records[position].clone(), fields)?;
        Ok(to_json(&self.records[position]))
    }

    pub fn put(&mut self, fields: Fields) -> Result<Value, ApiError> {
        let position = self.position(&fields.id)?;
        let Record { kind, created_on, .. } = self.records[position].clone();
        self.records[position] = Record { kind, ..self.blank(fields.id.clone(), created_on) };
        self.patch(fields)
    }

    pub fn delete(&mut self, id: &str) -> Result<Value, ApiError> {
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

pub fn invalid(code: u32, message: &str) -> ApiError {
    ApiError::new(400, code, message)
}

/// The real API does not say which zone a record is in.
pub fn to_json(record: &Record) -> Value {
    json!({
        "id": record.id, "type": record.kind, "name": record.name, "content": record.content,
        "proxiable": gives_address(record), "proxied": record.proxied, "ttl": record.ttl,
        "comment": record.comment, "tags": [], "settings": {}, "meta": {},
        "created_on": record.created_on, "modified_on": record.modified_on,
    })
}
