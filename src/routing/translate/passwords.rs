//! The users of a Secret for basic authentication.

use std::collections::BTreeMap;

use super::inputs::Inputs;
use crate::{
    routing::model::{Fault, FileId, Files, Part, PasswordSource, Scope},
    table::{PasswordHash, Passwords},
};

const MAX_USERS: usize = 1000;
const MAX_NAME_BYTES: usize = 128;
/// The limit on the faults that are reported for one Secret.
const MAX_FAULTS: usize = 20;

/// None if the Secret has no usable entry. A route's author may not be allowed to read the Secret, so no fault quotes
/// it.
pub fn read(inputs: &Inputs, namespace: &str, source: &PasswordSource, faults: &mut Vec<Fault>) -> Option<Passwords> {
    let (name, part) = (&source.secret, if source.is_map { Part::PasswordMap } else { Part::PasswordFile });
    let entries = entries(inputs.file(FileId::secret(namespace, name, part))?, source.is_map);
    let mut unusable: Vec<String> = Vec::new();
    if entries.len() > MAX_USERS {
        unusable.push(format!("only the first {MAX_USERS} users of Secret {name} count"));
    }

    let mut users: BTreeMap<String, PasswordHash> = BTreeMap::new();
    for (number, (user, hash)) in (1..=MAX_USERS).zip(entries) {
        let flaw = match PasswordHash::try_from(hash.to_owned()) {
            _ if user.contains(['\0', char::REPLACEMENT_CHARACTER]) => "a name that is not in UTF-8: save the file so",
            Ok(hash) if user.len() <= MAX_NAME_BYTES => {
                users.entry(user.into()).or_insert(hash);
                continue;
            }
            Ok(_) => "too long a name",
            Err(flaw) => flaw,
        };
        unusable.push(format!("user {number} of Secret {name} has {flaw}"));
    }
    faults.extend(unusable.into_iter().take(MAX_FAULTS).map(|why| Fault::new(Scope::Rule, "InvalidSecret", why)));
    if users.is_empty() {
        let form = if source.is_map { "a hash under each user's name" } else { "an htpasswd file under the key auth" };
        faults.push(Fault::new(Scope::Route, "SecretNotFound", format!("not served until Secret {name} has {form}")));
        return None;
    }
    Some(Passwords { challenge: source.challenge.clone(), users })
}

/// Each user's name and hash.
fn entries(files: &Files, is_map: bool) -> Vec<(&str, &str)> {
    if is_map {
        return files.entries.iter().map(|(user, hash)| (user.as_str(), trimmed(hash))).collect();
    }
    let text = files.entries.get("auth").map_or("", |text| text);
    let lines = text.split(['\r', '\n']).map(trimmed).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let fields = lines.map(|line| line.split(':').map(trimmed));
    fields.map(|mut fields| (fields.next().unwrap_or_default(), fields.next().unwrap_or_default())).collect()
}

/// Files that were joined have a byte-order mark at the start of each.
fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_htpasswd_file_has_the_same_users_however_it_was_saved() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for saved in [
            "ada:1\nzoë:2".into(),
            "\u{feff}\u{feff}# staff\r\nada : 1 \r\n\r\n\u{feff}zoë:2:a comment\r\n".into(),
            "ada:1\rzoë:2\r".into(),
            utf16("\u{feff}ada:1\r\n\u{feff}zoë:2\r\n", u16::to_le_bytes),
            utf16("\u{feff}ada:1\nzoë:2", u16::to_be_bytes),
        ] {
            let files = FileId::secret("shop", "users", Part::PasswordFile).select([("auth".into(), saved)]);
            assert_eq!(entries(&files, false), [("ada", "1"), ("zoë", "2")]);
        }
    }
}
