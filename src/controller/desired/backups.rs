//! The old values of handed-over records, kept among a tunnel's rules.
//!
//! A restore from Git loses the Tunnel's status, but the record still leads to the old tunnel. A record's comment has
//! no room for the values, and a record of their own would count against the zone's quota.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::json;

use super::rules::not_found;
use crate::{
    cloudflare::{Rule, Rules},
    controller::observed::RecordBackups,
    resource::{Hostname, ReplacedRecord},
};

/// No request has this hostname.
pub const HOSTNAME: &str = "replaced.invalid";

/// The form is stored in users' accounts, and must not change.
pub fn rule(name: &Hostname, replaced: &[ReplacedRecord]) -> Rule {
    let path = BASE64_URL_SAFE_NO_PAD.encode(json!([name, replaced]).to_string());
    Rule { hostname: HOSTNAME.into(), path, ..not_found() }
}

pub fn read(rules: &Rules) -> RecordBackups {
    let backups = rules.ingress.iter().filter(|rule| rule.hostname == HOSTNAME);
    backups.filter_map(|rule| serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(&rule.path).ok()?).ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_backup_is_read_whole() {
        let stored = r#"["a.example.com",[{"type":"A","content":"192.0.2.7","proxied":false,"ttl":300}]]"#;
        let stored = Rule { hostname: HOSTNAME.into(), path: BASE64_URL_SAFE_NO_PAD.encode(stored), ..not_found() };
        let backups = read(&Rules { ingress: vec![stored, not_found()], ..Rules::default() });
        let (name, replaced) = backups.first_key_value().unwrap();
        assert_eq!((name.as_str(), replaced[0].content.as_str(), replaced[0].ttl), ("a.example.com", "192.0.2.7", 300));
        assert_eq!(read(&Rules { ingress: vec![rule(name, replaced)], ..Rules::default() }), backups);
    }
}
