//! Cloudflare Access applications.
//!
//! Policies are written inline, so an application and its policies come and go in one call.

use reqwest::Method;
use serde::{Deserialize, Deserializer, Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Listing, Result, Session, error::gone_is_done};
use crate::resource::{Access, Hostname, digest};

const PER_PAGE: usize = 1000;

/// An account has applications of other kinds too, which lack most of these fields.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct App {
    pub id: String,
    #[serde(default, deserialize_with = "or_default")]
    pub name: String,
    #[serde(default, deserialize_with = "or_default")]
    pub domain: String,
    /// What its tokens are issued for.
    #[serde(default, deserialize_with = "or_default")]
    pub aud: String,
    #[serde(default, deserialize_with = "or_default")]
    pub policies: Policies,
    #[serde(default, deserialize_with = "or_default")]
    destinations: Vec<Destination>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Destination {
    uri: Option<String>,
}

impl App {
    /// Where Cloudflare would refuse another application.
    pub fn domains(&self) -> impl Iterator<Item = Hostname> {
        let others = self.destinations.iter().filter_map(|destination| destination.uri.as_ref());
        others.chain([&self.domain]).map(|domain| Hostname::verbatim(domain))
    }
}

/// An application as it is written.
#[derive(Clone, Debug, PartialEq)]
pub struct AppSpec {
    pub name: String,
    pub domain: Hostname,
    pub policies: Policies,
}

impl AppSpec {
    /// The application that writing this over `old` leaves.
    pub fn over(&self, old: Option<&App>) -> App {
        let Self { name, domain, policies } = self.clone();
        App { name, domain: domain.to_string(), policies, ..old.cloned().unwrap_or_default() }
    }

    fn body(&self) -> Value {
        json!({"type": "self_hosted", "name": self.name, "domain": self.domain, "policies": self.policies})
    }
}

/// Who may pass an application.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Policies(Vec<Policy>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Policy {
    #[serde(skip_deserializing)]
    name: &'static str,
    decision: Option<String>,
    #[serde(deserialize_with = "or_default")]
    include: Vec<Value>,
    /// This and `require` are never set here, but read, since someone else may set them.
    #[serde(deserialize_with = "or_default")]
    exclude: Vec<Value>,
    #[serde(deserialize_with = "or_default")]
    require: Vec<Value>,
}

impl Policies {
    /// People log in and machines do not, so each needs a policy of its own.
    pub fn new(access: &Access) -> Self {
        let emails = access.emails.iter().map(|email| json!({"email": {"email": email.to_lowercase()}}));
        let domains = access.email_domains.iter().map(|domain| domain.trim_start_matches('@').to_lowercase());
        let people = emails.chain(domains.map(|domain| json!({"email_domain": {"domain": domain}})));
        let machines = access.service_tokens.iter().map(|id| json!({"service_token": {"token_id": id.to_lowercase()}}));
        let policy = |name, decision: &str, include| Policy {
            name,
            decision: Some(decision.into()),
            include,
            ..Policy::default()
        };
        let both =
            [policy("people", "allow", people.collect()), policy("machines", "non_identity", machines.collect())];
        Self(both.into_iter().filter(|policy| !policy.include.is_empty()).collect())
    }

    /// Lets everyone pass with no login, where a broader application would ask for one.
    pub fn bypass() -> Self {
        let include = vec![json!({"everyone": {}})];
        Self(vec![Policy { name: "public", decision: Some("bypass".into()), include, ..Policy::default() }])
    }

    /// Whether everyone who passes these would pass `wider` too.
    pub fn is_within(&self, wider: &Self) -> bool {
        let is_within = |policy: &Policy, wider: &Policy| {
            policy.decision == wider.decision
                && policy.include.iter().all(|criterion| wider.include.contains(criterion))
                && wider.exclude.iter().all(|criterion| policy.exclude.contains(criterion))
                && wider.require.iter().all(|criterion| policy.require.contains(criterion))
        };
        self.0.iter().all(|policy| wider.0.iter().any(|wider| is_within(policy, wider)))
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.is_within(other) && other.is_within(self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Names, order and repeats do not count, since Cloudflare need not echo them as they were sent.
    pub fn hash(&self) -> String {
        let criteria = |list: &[Value]| hash_of_set(list.iter().map(Value::to_string));
        hash_of_set(self.0.iter().map(|policy| {
            let decision = policy.decision.as_deref().unwrap_or_default();
            digest(&[decision, &criteria(&policy.include), &criteria(&policy.exclude), &criteria(&policy.require)])
        }))
    }
}

fn hash_of_set(members: impl Iterator<Item = String>) -> String {
    digest(&[&json!(members.collect::<std::collections::BTreeSet<String>>()).to_string()])
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> std::result::Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

impl Session<'_> {
    /// Every application of the account.
    pub async fn apps(&self) -> Result<Listing<App>> {
        let request = || self.account_request(Method::GET, &["access", "apps"]);
        self.list("list Access applications", PER_PAGE, |app: &App| &app.id, request).await
    }

    pub async fn create_app(&self, spec: &AppSpec) -> Result<App> {
        let request = self.account_request(Method::POST, &["access", "apps"]);
        self.call("create an Access application", request.json(&spec.body())).await
    }

    pub async fn update_app(&self, app: &App, spec: &AppSpec) -> Result<App> {
        let request = self.account_request(Method::PUT, &["access", "apps", &app.id]);
        self.call("update an Access application", request.json(&spec.body())).await
    }

    pub async fn delete_app(&self, app: &App) -> Result<()> {
        let request = self.account_request(Method::DELETE, &["access", "apps", &app.id]);
        gone_is_done(self.call::<IgnoredAny>("delete an Access application", request).await)
    }

    /// The TEAM of TEAM.cloudflareaccess.com.
    pub async fn team(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Organization {
            auth_domain: Hostname,
        }
        let request = self.account_request(Method::GET, &["access", "organizations"]);
        let organization: Organization = self.call("read the Access organization", request).await?;
        Ok(organization.auth_domain.first_label().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn echoed(policies: Value) -> String {
        serde_json::from_value::<App>(json!({"id": "1", "domain": null, "policies": policies})).unwrap().policies.hash()
    }

    #[test]
    fn policies_differ_only_in_whom_they_let_pass() {
        let emails = ["B@example.com", "a@example.com", "b@example.com"].map(String::from).into();
        let written = Policies::new(&Access { emails, ..Access::default() }).hash();
        let (a, b) = (json!({"email": {"email": "a@example.com"}}), json!({"email": {"email": "b@example.com"}}));
        let same = json!({"id": "2", "name": "renamed", "decision": "allow", "include": [a, b], "exclude": null});
        assert_eq!(echoed(json!([same])), written);

        let edits =
            [("decision", json!("bypass")), ("include", json!([a])), ("exclude", json!([a])), ("require", json!([a]))];
        for (field, value) in edits {
            let mut edited = same.clone();
            edited[field] = value;
            assert_ne!(echoed(json!([edited])), written, "{field}");
            assert_ne!(echoed(json!([same, edited])), written, "{field}, in a second policy");
        }
    }
}
