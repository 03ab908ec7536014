//! The users of a Secret for basic authentication.

use std::collections::BTreeMap;

use super::inputs::Inputs;
use crate::{
    ingress::{annotations::PasswordSource, warning::Warning},
    table::{PasswordHash, Passwords},
};

const MAX_USERS: usize = 1000;
const MAX_NAME_BYTES: usize = 128;

/// None if no one could pass. Whoever writes an Ingress may not be allowed to read the Secret, so a
/// warning quotes none of it.
pub fn read(inputs: &Inputs, source: &PasswordSource, warnings: &mut Vec<Warning>) -> Option<Passwords> {
    let (name, files) = (&source.secret, inputs.secrets.get(&source.secret));
    let entries: Vec<(&str, &str)> = match source.is_map {
        true => files.into_iter().flatten().map(|(user, hash)| (user.as_str(), hash.trim())).collect(),
        false => {
            let text = files.and_then(|files| files.get("auth")).map_or("", |text| text.trim_start_matches('\u{feff}'));
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
            lines
                .map(|line| {
                    line.split_once(':')
                        .map_or((line, ""), |(user, rest)| (user, rest.split(':').next().unwrap_or(rest)))
                })
                .collect()
        }
    };
    let mut users: BTreeMap<String, PasswordHash> = BTreeMap::new();
    for (number, (user, hash)) in (1..).zip(entries) {
        match PasswordHash::try_from(hash.to_owned()) {
            _ if number > MAX_USERS => {
                warnings.push(Warning::new(
                    "InvalidSecret",
                    format!("only the first {MAX_USERS} users of Secret {name} count"),
                ));
                break;
            }
            Ok(hash) if user.len() <= MAX_NAME_BYTES => drop(users.entry(user.into()).or_insert(hash)),
            read => {
                let why = read.err().unwrap_or("too long a name");
                warnings.push(Warning::new("InvalidSecret", format!("user {number} of Secret {name} has {why}")));
            }
        }
    }
    if users.is_empty() {
        let form = if source.is_map { "a hash under each user's name" } else { "an htpasswd file under the key auth" };
        warnings.insert(0, Warning::new("SecretNotFound", format!("not served until Secret {name} has {form}")));
        return None;
    }
    Some(Passwords { challenge: source.challenge.clone(), users })
}
