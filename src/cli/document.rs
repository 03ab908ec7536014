//! Reads a file, and parses YAML or JSON as leniently as kubectl. No error quotes the text, which holds secrets.

use std::io::{self, Read};

use anyhow::{Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_saphyr::{Budget, DuplicateKeyPolicy, Options, options::NonFiniteFloatPolicy};

/// Enough for about 50,000 contexts, each with a cluster and a user.
const MAX_NODES: usize = 2_500_000;

/// Stops at `max_bytes`, since a pipe or a device may never end.
pub fn read_within(max_bytes: u64, source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        let (count, unit) = if max_bytes < 1 << 20 { (max_bytes >> 10, "KiB") } else { (max_bytes >> 20, "MiB") };
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it is larger than {count} {unit}")));
    }
    Ok(bytes)
}

/// The first document, or null if there is none.
pub fn parse(text: &str) -> Result<Value> {
    if let Ok(json) = serde_json::from_str(text) {
        return Ok(json);
    }
    let first = serde_saphyr::read_with_options(&mut text.as_bytes(), options(DuplicateKeyPolicy::LastWins)).next();
    redact_error(text, first.unwrap_or(Ok(Value::Null)))
}

/// Every document of a stream.
pub fn parse_all(text: &str) -> Result<Vec<Value>> {
    if let Ok(values) = serde_json::Deserializer::from_str(text).into_iter().collect() {
        return Ok(values);
    }
    let mut bytes = text.as_bytes();
    let mut options = options(DuplicateKeyPolicy::LastWins);
    if let Some(budget) = &mut options.budget {
        budget.max_documents = MAX_NODES;
    }
    serde_saphyr::read_with_options(&mut bytes, options).map(|read| redact_error(text, read)).collect()
}

/// For a file in which nothing may be overlooked: a key that is given twice, or a second document, is an error.
pub fn parse_strictly(text: &str) -> Result<Value> {
    let mut bytes = text.as_bytes();
    let mut documents = serde_saphyr::read_with_options(&mut bytes, options(DuplicateKeyPolicy::Error));
    let first = redact_error(text, documents.next().unwrap_or(Ok(Value::Null)))?;
    ensure!(
        documents.all(|next| matches!(next, Ok(Value::Null))),
        "it has more than one document: remove the line of ---"
    );
    Ok(first)
}

fn options(duplicate_keys: DuplicateKeyPolicy) -> Options {
    let mut budget = Budget::default();
    budget.max_nodes = MAX_NODES;
    budget.max_events = 2 * MAX_NODES;
    budget.enforce_alias_anchor_ratio = false;
    let mut options = Options::default();
    options.budget = Some(budget);
    options.duplicate_keys = duplicate_keys;
    options.non_finite_float_policy = NonFiniteFloatPolicy::AsString;
    options
}

/// Replaces the parser's error, which quotes the text, with one that gives only the place and the likely cause.
/// Damaged text can also parse as one long string, which counts as an error.
fn redact_error(text: &str, read: Result<Value, serde_saphyr::Error>) -> Result<Value> {
    match (read, paste_damage(text)) {
        (Ok(Value::String(_)) | Err(_), Some(cause)) => Err(anyhow!("it is not valid YAML: {cause}")),
        (Ok(value), _) => Ok(value),
        (Err(error), None) => Err(match error.location() {
            Some(at) if error.to_string().contains("duplicate mapping key") => {
                anyhow!("line {} repeats a key", at.line())
            }
            Some(at) => anyhow!("it is not valid YAML at line {}, column {}", at.line(), at.column()),
            None => anyhow!("it is not valid YAML"),
        }),
    }
}

/// Finds the first line with the hard-to-see damage that copying from a web page or a chat causes.
fn paste_damage(text: &str) -> Option<String> {
    (1..).zip(text.lines()).find_map(|(number, line)| {
        let cause = match line.trim_start_matches(' ') {
            rest if rest.starts_with('\t') => "is indented with a tab; use spaces",
            rest if rest.starts_with("```") => "is a Markdown fence; remove it",
            rest if rest.starts_with('\u{a0}') || rest.contains(":\u{a0}") => "has a no-break space; use a plain one",
            _ => return None,
        };
        Some(format!("line {number} {cause}"))
    })
}

/// Reads a part of a kubeconfig, or a credential helper's output. As in kubectl, an empty field counts as absent.
pub fn decode<T: DeserializeOwned + Default>(part: &Value) -> Result<T> {
    if part.is_null() {
        return Ok(T::default());
    }
    serde_path_to_error::deserialize(without_empty_fields(part)).map_err(|error| match error.path().iter().next() {
        Some(_) => anyhow!("{} has the wrong type or value", error.path()),
        None => anyhow!("it is not a mapping of fields"),
    })
}

fn without_empty_fields(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(without_empty_fields).collect(),
        Value::Object(fields) => {
            let kept = fields.iter().filter_map(|(key, field)| match field {
                // An extension belongs to another program, which gets the extension as written.
                _ if key == "extension" => Some((key, field.clone())),
                _ if field.is_null() || *field == "" || *field == false => None,
                _ => Some((key, without_empty_fields(field))),
            });
            kept.collect()
        }
        scalar => scalar.clone(),
    }
}
