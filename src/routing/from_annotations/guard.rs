//! Address lists and passwords.

use super::{reader::Reader, values};
use crate::{routing::model::PasswordSource, table::Guard};

/// The translator adds the passwords.
pub fn address_lists(reader: &mut Reader) -> Guard {
    let takes_either = reader.text("satisfy").is_some_and(|text| text.eq_ignore_ascii_case("any"));
    let mut list = |name: &str| values::networks(reader.written(name)?).map_err(|why| reader.fault(name, &why)).ok();
    Guard {
        allowed: list("allowlist-source-range").or_else(|| list("whitelist-source-range")).unwrap_or_default(),
        denied: list("denylist-source-range").unwrap_or_default(),
        passwords: None,
        takes_either,
    }
}

pub fn passwords(reader: &mut Reader) -> Option<PasswordSource> {
    for (name, other) in [("auth-type", "auth-secret"), ("auth-secret", "auth-type")] {
        if reader.written(name).is_some() && reader.text(other).is_none() {
            reader.fault(name, &format!("it needs {other}"));
        }
    }
    let is_map = reader.needed("auth-secret-type", |text| match text {
        "auth-file" | "auth-map" => Ok(text == "auth-map"),
        _ => Err(format!("{text:?} is neither auth-file nor auth-map")),
    });
    let challenge = |realm: &str| values::header(&format!("Basic realm=\"{}\"", realm.replace(['"', '\\'], "'")));
    let challenge = reader.optional("auth-realm", challenge).or_else(|| challenge("").ok());
    let (secret, challenge) = reader.secret("auth-secret").zip(challenge)?;
    Some(PasswordSource { secret, is_map: is_map == Some(true), challenge })
}
