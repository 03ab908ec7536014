//! Cloudflare Access policies, which say who may reach an application: how to build them and compare them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{
    Groups,
    groups::Group,
    lenient::{or_default, settings_without},
};
use crate::resource::{Access, digest};

/// Fields that Cloudflare returns, and that must not be copied into a new policy.
const READ_ONLY: [&str; 6] = ["name", "uid", "precedence", "app_count", "created_at", "updated_at"];
/// The key of a criterion that stands for a group whose id is not known yet. Such a criterion is never sent.
const UNRESOLVED: &str = "unresolved";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Policies(pub(super) Vec<Policy>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Policy {
    #[serde(skip_serializing)]
    pub id: Option<String>,
    #[serde(skip_serializing, deserialize_with = "or_default")]
    pub reusable: bool,
    decision: Option<String>,
    #[serde(deserialize_with = "or_default")]
    include: Vec<Value>,
    /// The operator never sets `exclude` or `require`, but reads them because an admin may.
    #[serde(deserialize_with = "or_default")]
    exclude: Vec<Value>,
    #[serde(deserialize_with = "or_default")]
    require: Vec<Value>,
    /// What an admin may have added, such as a session's length or a need for approval.
    #[serde(flatten, deserialize_with = "writable_settings")]
    settings: Map<String, Value>,
}

fn writable_settings<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Map<String, Value>, D::Error> {
    settings_without(&READ_ONLY, from)
}

impl Policy {
    fn denies_everyone(&self) -> bool {
        self.decision.as_deref() == Some("deny")
            && self.include == [json!({"everyone": {}})]
            && self.exclude.is_empty()
            && self.require.is_empty()
    }

    /// Whether `other` has the same decision and each criterion that admits, and no further one that keeps out.
    fn is_subset_of(&self, other: &Self) -> bool {
        self.decision == other.decision
            && self.include.iter().all(|criterion| other.include.contains(criterion))
            && other.exclude.iter().all(|criterion| self.exclude.contains(criterion))
            && other.require.iter().all(|criterion| self.require.contains(criterion))
    }

    /// Whether this policy matches no one that `wider` does not. An email domain covers its addresses.
    fn is_within(&self, wider: &Self) -> bool {
        let has_domain = |criterion: &Value| {
            let domain = criterion["email"]["email"].as_str().and_then(|email| email.rsplit_once('@'));
            domain.is_some_and(|(_, domain)| wider.include.contains(&json!({"email_domain": {"domain": domain}})))
        };
        let include = self.include.iter().filter(|criterion| !has_domain(criterion)).cloned().collect();
        Self { include, ..self.clone() }.is_subset_of(wider)
    }

    /// Whether both policies have the same decision and criteria, in any order.
    pub fn is_like(&self, other: &Self) -> bool {
        self.is_subset_of(other) && other.is_subset_of(self)
    }
}

impl Policies {
    /// Builds one policy for people, who log in, and one for service tokens, which do not.
    ///
    /// `groups` is None until the account's groups have been read. A group that does not exist admits no one.
    pub fn new(access: &Access, groups: Option<&Groups>) -> Self {
        let emails = access.emails.iter().map(|email| json!({"email": {"email": email.to_lowercase()}}));
        let domains = access.email_domains.iter().map(|domain| domain.trim_start_matches('@').to_lowercase());
        let resolve = |group: Group| match (group.by_id(), groups) {
            (Some(criterion), _) => Some(criterion),
            (None, Some(groups)) => groups.criterion(group),
            (None, None) => Some(json!({UNRESOLVED: group.to_string()})),
        };
        let people = emails
            .chain(domains.map(|domain| json!({"email_domain": {"domain": domain}})))
            .chain(Group::all_in(access).filter_map(resolve));
        let machines = access.service_tokens.iter().map(|id| json!({"service_token": {"token_id": id.to_lowercase()}}));
        let policy = |decision: &str, include| Policy { decision: Some(decision.into()), include, ..Policy::default() };
        let both = [policy("allow", people.collect()), policy("non_identity", machines.collect())];
        let mut policies: Vec<Policy> = both.into_iter().filter(|policy| !policy.include.is_empty()).collect();
        if policies.is_empty() && access.names_anyone() {
            policies.push(policy("deny", vec![json!({"everyone": {}})]));
        }
        Self(policies)
    }

    /// Whether the id of every group is known.
    pub fn are_resolved(&self) -> bool {
        self.0.iter().flat_map(|policy| &policy.include).all(|criterion| criterion.get(UNRESOLVED).is_none())
    }

    /// Whether these policies deny someone who may have a session under the `old` policies.
    pub(super) fn revokes_access_under(&self, old: &Self) -> bool {
        let mut session_policies =
            old.0.iter().filter(|policy| matches!(policy.decision.as_deref(), Some("allow" | "non_identity")));
        !self.is_bypass() && session_policies.any(|old| !self.0.iter().any(|new| old.is_within(new)))
    }

    /// Lets everyone pass with no login, where a broader application would ask for one.
    pub fn bypass() -> Self {
        let include = vec![json!({"everyone": {}})];
        Self(vec![Policy { decision: Some("bypass".into()), include, ..Policy::default() }])
    }

    /// Whether `wider` admits everyone whom these policies admit.
    pub fn is_within(&self, wider: &Self) -> bool {
        self.each_fits_in(wider, Policy::is_within)
    }

    fn each_fits_in(&self, others: &Self, fits: fn(&Policy, &Policy) -> bool) -> bool {
        let is_closed = self.0.iter().any(Policy::denies_everyone);
        is_closed || self.0.iter().all(|policy| others.0.iter().any(|other| fits(policy, other)))
    }

    /// Whether these policies admit everyone with no login.
    pub fn is_bypass(&self) -> bool {
        self.is_like(&Self::bypass())
    }

    /// These policies, with the settings that an admin added to the `old` policy of the same decision.
    pub(super) fn with_settings_of(&self, old: &Self) -> Self {
        let with_old_settings = |new: &Policy| match old.0.iter().find(|old| old.decision == new.decision) {
            Some(old) => Policy { settings: old.settings.clone(), ..new.clone() },
            None => new.clone(),
        };
        Self(self.0.iter().map(with_old_settings).collect())
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.is_empty() == other.is_empty()
            && self.each_fits_in(other, Policy::is_subset_of)
            && other.each_fits_in(self, Policy::is_subset_of)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A digest of the decisions and criteria. Names, order and repeats do not count, since Cloudflare need not echo
    /// them as they were sent.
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

#[cfg(test)]
mod tests {
    use super::*;

    fn echoed(policies: Value) -> String {
        serde_json::from_value::<Policies>(policies).unwrap().hash()
    }

    #[test]
    fn only_a_change_that_keeps_someone_out_ends_the_sessions() {
        let policies = |access: Value| Policies::new(&serde_json::from_value(access).unwrap(), None);
        let (one, two) = (
            policies(json!({"emails": ["a@example.com"]})),
            policies(json!({"emails": ["a@example.com", "b@example.org"]})),
        );
        let domain = policies(json!({"emailDomains": ["example.com"]}));
        assert!(
            one.revokes_access_under(&two) && one.revokes_access_under(&domain) && domain.revokes_access_under(&two)
        );
        assert!(!two.revokes_access_under(&one) && !domain.revokes_access_under(&one));
        assert!(!one.revokes_access_under(&Policies::bypass()) && !Policies::bypass().revokes_access_under(&one));
    }

    #[test]
    fn a_domain_is_wider_than_its_addresses() {
        let policies = |access: Value| Policies::new(&serde_json::from_value(access).unwrap(), None);
        let address = policies(json!({"emails": ["a@example.com"]}));
        let domain = policies(json!({"emailDomains": ["example.com"]}));
        assert!(address.is_within(&domain) && !domain.is_within(&address));
        assert!(!policies(json!({"emails": ["a@sub.example.com"]})).is_within(&domain));
        // Cloudflare's policy must still say what the Tunnel says.
        assert!(!policies(json!({"emails": ["a@example.com"], "emailDomains": ["example.com"]})).is_like(&domain));
    }

    #[test]
    fn a_login_whose_groups_do_not_exist_lets_no_one_in() {
        let access = Access { groups: vec!["typo".into()], ..Access::default() };
        assert!(!Policies::new(&access, None).are_resolved());
        let closed = Policies::new(&access, Some(&Groups::default()));
        assert!(!closed.is_empty() && closed.is_within(&Policies::bypass()) && !closed.is_like(&Policies::default()));
    }

    #[test]
    fn policies_differ_only_in_whom_they_let_pass() {
        let emails = ["B@example.com", "a@example.com", "b@example.com"].map(String::from).into();
        let written = Policies::new(&Access { emails, ..Access::default() }, None).hash();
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
