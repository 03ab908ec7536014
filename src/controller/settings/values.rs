//! Types and parsers for the flags whose values have a structure.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, EnvVar, LocalObjectReference, Toleration};
use serde::{Deserialize, de::DeserializeOwned};

use crate::resource::{Access, Domain, DomainLogin, Hostname, InstallId, Protocol, Resources, is_label};

#[derive(Clone, Debug)]
pub struct DomainList(pub Vec<Domain>);

/// Each entry is `NAMESPACE/NAME`, `NAMESPACE/*` or `*`.
#[derive(Clone, Debug)]
pub struct GatewayList(Vec<String>);

impl GatewayList {
    pub fn has(&self, namespace: &str, name: &str) -> bool {
        self.0.iter().any(|entry| match entry.split_once('/') {
            Some((entry_namespace, entry_name)) => {
                entry_namespace == namespace && (entry_name == name || entry_name == "*")
            }
            // The only entry without a slash is `*`.
            None => true,
        })
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ConnectorDefaults {
    pub replicas: Option<u8>,
    pub protocol: Option<Protocol>,
    pub resources: Resources,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    pub env: Vec<EnvVar>,
    pub affinity: Affinity,
    pub image_pull_secrets: Vec<LocalObjectReference>,
    pub node_selector: BTreeMap<String, String>,
    pub tolerations: Vec<Toleration>,
    pub priority_class_name: String,
}

pub fn class_name(text: &str) -> Result<String, &'static str> {
    // A class has the same form as an install id.
    let class: InstallId = text.parse().map_err(|_| "use 1 to 40 letters, digits and inner hyphens")?;
    Ok(class.to_string())
}

pub fn namespaced_name(text: &str) -> Result<(String, String), &'static str> {
    let text = text.trim().to_lowercase();
    let parts = text.split_once('/').filter(|(namespace, name)| is_label(namespace) && name.split('.').all(is_label));
    parts.map(|(namespace, name)| (namespace.into(), name.into())).ok_or("write it as NAMESPACE/NAME")
}

pub fn gateway_list(text: &str) -> Result<GatewayList, String> {
    let entries: Vec<String> =
        structured::<Vec<String>>(text)?.iter().map(|entry| entry.trim().to_lowercase()).collect();
    let is_valid = |entry: &str| match entry.split_once('/') {
        Some((namespace, name)) => is_label(namespace) && !name.is_empty(),
        None => entry == "*",
    };
    match entries.iter().find(|entry| !is_valid(entry)) {
        Some(entry) => Err(format!("{entry:?} is not NAMESPACE/NAME, NAMESPACE/* or *")),
        None => Ok(GatewayList(entries)),
    }
}

/// Parses JSON or YAML.
pub fn structured<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    let value: serde_json::Value = serde_saphyr::from_str(text).map_err(|error| error.to_string())?;
    serde_json::from_value(value).map_err(|error| error.to_string())
}

pub fn connector_defaults(text: &str) -> Result<ConnectorDefaults, String> {
    let defaults: ConnectorDefaults = structured(text)?;
    if defaults.replicas.is_some_and(|replicas| !(1..=20).contains(&replicas)) {
        return Err("replicas is from 1 to 20".into());
    }
    // One token for every pod would send each Tunnel's visitors to another's Services.
    match defaults.env.iter().find(|variable| variable.name.starts_with("TUNNEL_TOKEN")) {
        Some(variable) => Err(format!("env cannot set {}: each connector has a token of its own", variable.name)),
        None => Ok(defaults),
    }
}

pub fn resources(text: &str) -> Result<Resources, String> {
    let keys: BTreeMap<String, serde_json::Value> = structured(text)?;
    match keys.keys().find(|key| !["requests", "limits"].contains(&key.as_str())) {
        Some(key) => Err(format!("unknown key {key:?}: expected requests or limits")),
        None => structured(text),
    }
}

pub fn access(text: &str) -> Result<Access, String> {
    access_from_lists(structured(text)?)
}

fn access_from_lists(lists: BTreeMap<String, Vec<String>>) -> Result<Access, String> {
    // A misspelt key must not leave every Tunnel open.
    match lists.keys().find(|key| !Access::KEYS.contains(&key.as_str())) {
        Some(key) => Err(format!("unknown key {key:?}: expected one of {}", Access::KEYS.join(", "))),
        None => serde_json::from_value(serde_json::json!(lists)).map_err(|error| error.to_string()),
    }
}

fn domain_login(written: serde_json::Value) -> Result<DomainLogin, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "public, or {default or required, allowExempt}")]
    struct Written {
        default: Option<BTreeMap<String, Vec<String>>>,
        required: Option<BTreeMap<String, Vec<String>>>,
        #[serde(default)]
        allow_exempt: bool,
    }
    if written.as_str().is_some_and(|word| word.trim().eq_ignore_ascii_case("public")) {
        return Ok(DomainLogin { allow_exempt: true, ..DomainLogin::default() });
    }
    let Written { default, required, allow_exempt } =
        serde_json::from_value(written).map_err(|error| error.to_string())?;
    let login = DomainLogin {
        default: default.map(access_from_lists).transpose()?,
        required: required.map(access_from_lists).transpose()?,
        allow_exempt,
    };
    match (&login.default, &login.required) {
        (Some(access), None) | (None, Some(access)) if access.names_anyone() => Ok(login),
        _ => Err("write public, or say who may pass under either default or required".into()),
    }
}

/// Parses a JSON or YAML list of domains, or plain names with separators between them.
pub fn domains(text: &str) -> Result<DomainList, String> {
    #[derive(Deserialize)]
    #[serde(
        untagged,
        deny_unknown_fields,
        expecting = "each entry must be a domain or {name, namespaces, gateways, login}"
    )]
    enum Entry {
        Open(String),
        Full {
            name: String,
            namespaces: Option<Vec<String>>,
            #[serde(default)]
            gateways: Vec<String>,
            login: Option<serde_json::Value>,
        },
    }
    let entries: Vec<Entry> = if text.starts_with(['[', '-', '{']) {
        structured(text)?
    } else {
        text.split([',', ';', ' ', '\r', '\n'])
            .filter(|name| !name.is_empty())
            .map(|name| Entry::Open(name.into()))
            .collect()
    };
    let mut domains: Vec<Domain> = Vec::new();
    for entry in entries {
        let (name, namespaces, gateways, login) = match entry {
            Entry::Open(name) => (name, None, Vec::new(), None),
            Entry::Full { name, namespaces, gateways, login } => (name, namespaces, gateways, login),
        };
        let name = Hostname::parse_domain(&name).map_err(|error| error.to_string())?;
        if domains.iter().any(|domain| domain.name == name) {
            return Err(format!("{name} is listed twice"));
        }
        let normalise = |names: Vec<String>| names.iter().map(|name| name.trim().to_lowercase()).collect();
        let login = login.map(domain_login).transpose().map_err(|why| format!("the login of {name}: {why}"))?;
        domains.push(Domain { name, namespaces: namespaces.map(normalise), gateways: normalise(gateways), login });
    }
    Ok(DomainList(domains))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn domains_mean_the_same_in_every_form() {
        let clean = domains(r#"[{"name":"a.com"},{"name":"b.org"}]"#).unwrap().0;
        for typed in ["a.com,b.org", "A.com., *.b.org,", "[a.com, b.org]", "- name: a.com\r\n- name: b.org\r\n"] {
            assert_eq!(domains(typed).unwrap().0, clean, "{typed:?}");
        }
    }

    #[test]
    fn a_typo_does_not_open_what_was_meant_to_be_closed() {
        assert!(domains("[{name: a.com, namespace: [shop]}]").is_err());
        assert_eq!(domains("[a.com, {name: A.com, namespaces: []}]").unwrap_err(), "a.com is listed twice");
        assert!(access("{email: [dev@example.com]}").unwrap_err().contains("unknown key"));
        for login in ["pubic", "{}", "{required: {}}", "{require: {groups: [a]}}", "{default: {group: [a]}}"] {
            assert!(
                domains(&format!("[{{name: a.com, login: {login}}}]")).unwrap_err().starts_with("the login of a.com")
            );
        }
    }
}
