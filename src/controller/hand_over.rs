//! The `--hand-over` setting: the existing DNS records that the admin allows Tunnels to take over.
//!
//! Only the admin can allow that. Nothing in a Tunnel's spec can.

use std::net::IpAddr;

use serde::Deserialize;

use crate::{
    cloudflare::{Record, TunnelId},
    resource::{Hostname, Tunnel},
};

#[derive(Clone, Debug, Default, Deserialize)]
pub struct HandOvers(Vec<HandOver>);

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Entry")]
struct HandOver {
    records: RecordSelector,
    namespaces: Vec<String>,
    /// Another controller's class, whose Ingresses are served at the entry's hostname too.
    ingress_class: Option<String>,
}

#[derive(Clone, Debug)]
enum RecordSelector {
    Name(Hostname),
    Address(IpAddr),
    /// The target of a CNAME.
    Target(String),
}

/// An entry as the admin writes it, before validation.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Entry {
    hostname: Option<String>,
    pointing_at: Option<String>,
    #[serde(default)]
    namespaces: Vec<String>,
    ingress_class: Option<String>,
}

impl TryFrom<Entry> for HandOver {
    type Error = String;

    fn try_from(Entry { hostname, pointing_at, namespaces, ingress_class }: Entry) -> Result<Self, String> {
        let records = match (hostname, pointing_at.as_deref().map(str::trim)) {
            (Some(name), None) => RecordSelector::Name(name.parse::<Hostname>().map_err(|error| error.to_string())?),
            (None, Some(text)) if let Ok(address) = text.parse() => RecordSelector::Address(address),
            (None, Some(text)) if let Ok(id) = uuid::Uuid::try_parse(text) => {
                RecordSelector::Target(TunnelId::from(id.to_string()).cname_target())
            }
            (None, Some(text)) => match text.parse::<Hostname>() {
                Ok(target) => RecordSelector::Target(target.to_string()),
                Err(_) => {
                    return Err(format!("pointingAt is a tunnel's id, an address or a hostname, and not {text:?}"));
                }
            },
            _ => return Err("each entry has either hostname or pointingAt".into()),
        };
        if namespaces.is_empty() {
            return Err("each entry needs the namespaces whose Tunnels may take its records".into());
        }
        // With pointingAt, the Ingresses' hosts that have no public record would be published too.
        if ingress_class.is_some() && !matches!(records, RecordSelector::Name(_)) {
            return Err("an entry with ingressClass needs a hostname, and not pointingAt".into());
        }
        let namespaces = namespaces.iter().map(|name| name.trim().to_lowercase()).collect();
        Ok(Self { records, namespaces, ingress_class: ingress_class.map(|class| class.trim().into()) })
    }
}

impl HandOvers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The hostnames at which a namespace's Ingresses of another controller's class are served.
    pub fn lent_hostnames(&self, class: &str, namespace: &str) -> Vec<&Hostname> {
        let of_class = self.0.iter().filter(|entry| entry.ingress_class.as_deref() == Some(class));
        let entries = of_class.filter(|entry| entry.namespaces.iter().any(|allowed| allowed == namespace));
        entries
            .filter_map(|entry| if let RecordSelector::Name(name) = &entry.records { Some(name) } else { None })
            .collect()
    }

    /// Whether a Tunnel may take the visitors of `name` from the records that serve it, its own or a wildcard's.
    /// A Tunnel with an owner never may: it can be anyone's laptop, and ends with its lease.
    /// `namespace` is the namespace that the Tunnel acts for. None stands for any.
    pub fn cover(&self, tunnel: &Tunnel, namespace: Option<&str>, name: &Hostname, serving: &Record) -> bool {
        tunnel.spec.owner.is_none() && self.include(namespace, name, serving)
    }

    /// Whether the records that serve `name` are handed over to that namespace.
    pub fn include(&self, namespace: Option<&str>, name: &Hostname, serving: &Record) -> bool {
        let entries = self
            .0
            .iter()
            .filter(|entry| entry.namespaces.iter().any(|allowed| namespace.is_none_or(|own| own == allowed)));
        let is_handed_over = |record: &Record| {
            entries.clone().any(|entry| match &entry.records {
                RecordSelector::Name(handed) => handed == name,
                RecordSelector::Address(address) => record.content.parse() == Ok(*address),
                RecordSelector::Target(target) => record.content.trim_end_matches('.').eq_ignore_ascii_case(target),
            })
        };
        serving.all().all(|record| !record.is_delegation() && is_handed_over(record))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    const ID: &str = "0b0e7c1e-6f5d-4c0a-9a52-3d1f0a8e2b77";

    fn covers(entry: &Value, namespace: &str, spec: Value, records: &[(&str, &str)]) -> bool {
        let mut entry = entry.clone();
        entry["namespaces"] = json!(["Shop"]);
        let record = |(kind, content): &(&str, &str)| {
            from_value(json!({"id": "1", "name": "a.example.com", "type": kind, "content": content})).unwrap()
        };
        let record = Record::combine(records.iter().map(record).collect()).unwrap();
        let tunnel = Tunnel::fixture(namespace, "web", spec);
        from_value::<HandOvers>(json!([entry])).unwrap().cover(&tunnel, Some(namespace), &record.name, &record)
    }

    #[test]
    fn only_what_is_named_goes_and_only_to_whom_is_named() {
        let target = format!("{ID}.cfargotunnel.com");
        for (entry, record) in [
            (json!({"hostname": "A.example.com."}), ("A", "192.0.2.1")),
            (json!({"pointingAt": ID.to_uppercase()}), ("CNAME", &target)),
            (json!({"pointingAt": target}), ("CNAME", &target)),
            (json!({"pointingAt": "2001:DB8:0::1"}), ("AAAA", "2001:db8::1")),
        ] {
            assert!(covers(&entry, "shop", json!({}), &[record]), "{entry}");
            assert!(!covers(&entry, "blog", json!({}), &[record]), "{entry}");
            assert!(!covers(&entry, "shop", json!({"owner": "dev"}), &[record]), "{entry}");
            assert!(!covers(&entry, "shop", json!({}), &[("NS", record.1)]), "{entry}");
            let takes_more = covers(&entry, "shop", json!({}), &[record, ("A", "192.0.2.9")]);
            assert_eq!(takes_more, entry["hostname"].is_string(), "{entry}");
        }
    }

    #[test]
    fn a_malformed_entry_hands_over_nothing() {
        let error = |entry| from_value::<HandOvers>(json!([entry])).unwrap_err().to_string();
        assert!(error(json!({"hostname": "a.example.com"})).contains("needs the namespaces"));
        assert!(error(json!({"namespaces": ["shop"]})).contains("either hostname or pointingAt"));
        assert!(error(json!({"pointingAt": "my-tunnel", "namespaces": ["shop"]})).contains("a tunnel's id"));
    }
}
