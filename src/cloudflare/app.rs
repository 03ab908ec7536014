//! A Cloudflare Access application, which puts a login in front of hostnames or paths.
//!
//! Edits keep the settings, destinations and CORS origins that an admin added.

use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use super::{
    Policies,
    lenient::{or_default, settings_without, to_ascii},
};
use crate::resource::Hostname;

/// Fields that Cloudflare returns but does not accept in a write. `self_hosted_domains` repeats `destinations`.
const READ_ONLY: [&str; 4] = ["uid", "created_at", "updated_at", "self_hosted_domains"];
const CORS: &str = "cors_headers";
/// While this setting is on, a login redirects the browser through every hostname of the application.
const EAGER_COOKIES: &str = "eager_redirect_cookie_setting";
/// Browsers give up after 20 redirects, and the identity provider needs some of them.
const MAX_EAGER_HOSTNAMES: usize = 5;

/// Every field has a default, because an account also has other types of application, which lack most of them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct App {
    #[serde(deserialize_with = "or_default")]
    pub id: String,
    #[serde(deserialize_with = "or_default")]
    pub name: String,
    /// A hostname, and perhaps a path. Either may have wildcards.
    #[serde(deserialize_with = "or_default")]
    pub domain: String,
    /// The audience tag of the application's tokens.
    #[serde(deserialize_with = "or_default")]
    pub aud: String,
    #[serde(deserialize_with = "or_default")]
    pub policies: Policies,
    #[serde(deserialize_with = "or_default")]
    destinations: Vec<Value>,
    /// All other fields, such as the login methods. A PUT that left these out would reset them.
    #[serde(flatten, deserialize_with = "writable_settings")]
    settings: Map<String, Value>,
}

fn writable_settings<'de, D: Deserializer<'de>>(from: D) -> Result<Map<String, Value>, D::Error> {
    settings_without(&READ_ONLY, from)
}

impl App {
    pub const MAX_DESTINATIONS: usize = 50;

    pub fn new(name: &str, domain: &str, policies: Policies) -> Self {
        Self {
            name: name.into(),
            domain: domain.into(),
            policies,
            destinations: vec![public_destination(domain)],
            ..Self::default()
        }
    }

    /// Normalizes a hostname with an optional path, so that applications' addresses can be compared.
    pub fn address(uri: &str) -> Hostname {
        let (host, path) = uri.split_at(uri.find('/').unwrap_or(uri.len()));
        Hostname::verbatim(&(to_ascii(host) + &path.to_lowercase()))
    }

    /// The addresses that the application covers, `domain` first. Cloudflare refuses a second application at any of
    /// them.
    pub fn addresses(&self) -> impl Iterator<Item = Hostname> {
        let others = self.destinations.iter().filter_map(|destination| destination["uri"].as_str());
        std::iter::once(self.domain.as_str()).chain(others.filter(|uri| *uri != self.domain)).map(Self::address)
    }

    /// The same application with another name and policies.
    pub fn rewritten(&self, name: &str, policies: &Policies) -> Self {
        let is_same = self.name == name && self.policies.is_like(policies);
        let policies = if is_same { self.policies.clone() } else { policies.with_settings_of(&self.policies) };
        Self { name: name.into(), policies, ..self.clone() }
    }

    /// Replaces the hostnames `old` with `new` among the destinations, and allows CORS requests between the new
    /// hostnames. Any other destination or origin was added by an admin, and stays.
    pub fn with_hostnames(mut self, old: &[Hostname], new: &[Hostname]) -> Self {
        let is_dropped = |uri: &str| old.contains(&Self::address(uri)) && !new.contains(&Self::address(uri));
        self.destinations.retain(|destination| !destination["uri"].as_str().is_some_and(is_dropped));
        if let Some(first) = new.first().filter(|_| is_dropped(&self.domain)) {
            self.domain = first.to_string();
        }
        let is_listed =
            |name: &&Hostname| self.destinations.iter().any(|destination| destination["uri"] == name.as_str());
        let added: Vec<Value> =
            new.iter().filter(|name| !is_listed(name)).map(|name| public_destination(name.as_str())).collect();
        self.destinations.extend(added);
        self.allow_origins(&cors_origins(old), cors_origins(new));
        self
    }

    /// Whether [`spread`](Self::spread) appears to have added this hostname, judging by the CORS origins.
    pub fn has_shared_hostname(&self, name: &Hostname) -> bool {
        let listed = self.settings.get(CORS).and_then(|cors| cors["allowed_origins"].as_array());
        listed.is_some_and(|listed| name.is_wildcard() || listed.contains(&format!("https://{name}").into()))
    }

    /// Replaces the CORS origins `old` with `new`. Access must answer preflights itself: a preflight has no cookie, so
    /// cloudflared would refuse it.
    fn allow_origins(&mut self, old: &[Value], new: Vec<Value>) {
        let default = || json!({"allow_credentials": true, "allow_all_methods": true, "allow_all_headers": true});
        let mut cors = self.settings.get(CORS).filter(|cors| cors.is_object()).cloned().unwrap_or_else(default);
        // Cloudflare takes neither of these with a list of origins.
        if cors["allow_all_origins"] == true || self.settings.get("options_preflight_bypass") == Some(&json!(true)) {
            return;
        }
        let listed = cors["allowed_origins"].as_array().into_iter().flatten();
        let mut origins: Vec<Value> =
            listed.filter(|origin| !old.contains(origin) && !new.contains(origin)).cloned().collect();
        origins.extend(new);
        if origins.is_empty() {
            self.settings.remove(CORS);
        } else {
            cors["allowed_origins"] = origins.into();
            self.settings.insert(CORS.into(), cors);
        }
    }

    /// Whether a login would take a browser through too many hostnames.
    pub fn redirects_too_often(&self) -> bool {
        self.destinations.len() > MAX_EAGER_HOSTNAMES && self.settings.get(EAGER_COOKIES) == Some(&Value::Bool(true))
    }

    /// The body of a POST or PUT. `policies` are the ids of reusable policies, in order of precedence.
    pub(super) fn body(&self, policies: &[String]) -> Value {
        let mut body = Value::from(self.settings.clone());
        body["policies"] =
            policies.iter().zip(1..).map(|(id, precedence)| json!({"id": id, "precedence": precedence})).collect();
        body["type"] = json!("self_hosted");
        body["name"] = json!(self.name);
        body["domain"] = json!(self.domain);
        if !self.destinations.is_empty() {
            body["destinations"] = json!(self.destinations);
        }
        if self.destinations.len() > MAX_EAGER_HOSTNAMES {
            body[EAGER_COOKIES] = false.into();
        }
        body
    }
}

fn public_destination(uri: &str) -> Value {
    json!({"type": "public", "uri": uri})
}

/// The origins that let these hostnames call each other. A single hostname needs none.
fn cors_origins(hostnames: &[Hostname]) -> Vec<Value> {
    let pages = hostnames.iter().filter(|name| hostnames.len() > 1 && !name.is_wildcard());
    pages.map(|name| format!("https://{name}").into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_admin_added_outlasts_every_change() {
        let [a, b] = ["a.example.com", "b.example.com"].map(Hostname::verbatim);
        let old: App = serde_json::from_value(json!({
            "id": "1", "name": null, "domain": a,
            "destinations": [public_destination(a.as_str()), public_destination("theirs.example.com")],
            "allowed_idps": ["okta"], "updated_at": "then", CORS: {"allowed_origins": ["https://x.example.org"]},
            "policies": [{"id": "2", "decision": "bypass", "include": [], "session_duration": "1h", "precedence": 1}],
        }))
        .unwrap();
        let (both, new) = ([a.clone(), b.clone()], old.rewritten("mark", &Policies::bypass()));
        assert_eq!(json!(new.policies)[0]["session_duration"], "1h");
        let shared = new.with_hostnames(&[a], &both);
        assert_eq!(shared.body(&[])[CORS]["allowed_origins"].as_array().unwrap().len(), 3);
        let expected = json!({
            "type": "self_hosted", "name": "mark", "domain": b, "policies": [{"id": "3", "precedence": 1}],
            "destinations": [public_destination("theirs.example.com"), public_destination(b.as_str())],
            "allowed_idps": ["okta"], CORS: {"allowed_origins": ["https://x.example.org"]},
        });
        assert_eq!(shared.with_hostnames(&both, &[b]).body(&["3".into()]), expected);
    }
}
