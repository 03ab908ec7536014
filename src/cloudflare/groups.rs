//! The account's Access groups and identity providers, by which a policy names a group of people.

use std::fmt;

use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Result, Session, lenient::or_default, paging::ACCESS_PER_PAGE};
use crate::resource::Access;

/// The SAML attribute or the OIDC claim in which a provider lists a person's groups.
const GROUPS_CLAIM: &str = "groups";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Groups {
    access_groups: Vec<Entry>,
    providers: Vec<Entry>,
}

/// An Access group or an identity provider.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    #[serde(deserialize_with = "or_default")]
    id: String,
    #[serde(deserialize_with = "or_default")]
    name: String,
    #[serde(rename = "type", deserialize_with = "or_default")]
    pub kind: String,
}

/// A group as a login names it.
#[derive(Clone, Copy)]
pub(super) enum Group<'a> {
    /// By its name or its id.
    OfAccess(&'a str),
    /// As PROVIDER/GROUP.
    OfProvider(&'a str),
}

impl<'a> Group<'a> {
    pub fn all_in(access: &'a Access) -> impl Iterator<Item = Self> {
        let of_providers = access.identity_provider_groups.iter().map(|text| Self::OfProvider(text.trim()));
        access.groups.iter().map(|text| Self::OfAccess(text.trim())).chain(of_providers)
    }

    /// An id needs no lookup, and so no permission to read groups.
    pub fn by_id(self) -> Option<Value> {
        let Self::OfAccess(text) = self else { return None };
        uuid::Uuid::try_parse(text).ok().map(|id| json!({"group": {"id": id.to_string()}}))
    }
}

impl fmt::Display for Group<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OfAccess(text) => write!(f, "Access group {text:?}"),
            Self::OfProvider(text) => write!(f, "identity provider with groups for {text:?}"),
        }
    }
}

impl Groups {
    /// The first of a login's groups that the account lacks or has twice, in words.
    pub fn first_unknown(&self, access: &Access) -> Option<String> {
        let is_unknown = |group: &Group| group.by_id().is_none() && self.criterion(*group).is_none();
        Group::all_in(access).find(is_unknown).map(|group| group.to_string())
    }

    pub(super) fn criterion(&self, group: Group) -> Option<Value> {
        let (provider, name) = match group {
            Group::OfAccess(name) => return Some(json!({"group": {"id": only(&self.access_groups, name)?.id}})),
            Group::OfProvider(text) => text.split_once('/')?,
        };
        let (provider, name) = (only(&self.providers, provider.trim())?, name.trim());
        let (key, mut fields) = match (provider.kind.as_str(), name.split_once('/')) {
            ("okta", _) => ("okta", json!({"name": name})),
            ("azureAD", _) => ("azureAD", json!({"id": name})),
            ("google-apps", _) => ("gsuite", json!({"email": name})),
            ("github", Some((organization, team))) => {
                ("github-organization", json!({"name": organization, "team": team}))
            }
            ("github", None) => ("github-organization", json!({"name": name})),
            ("saml", _) => ("saml", json!({"attribute_name": GROUPS_CLAIM, "attribute_value": name})),
            ("oidc", _) => ("oidc", json!({"claim_name": GROUPS_CLAIM, "claim_value": name})),
            _ => return None,
        };
        fields["identity_provider_id"] = provider.id.as_str().into();
        Some(json!({key: fields}))
    }
}

/// None if two entries have the name, since either guess could let the wrong people in.
fn only<'a>(entries: &'a [Entry], text: &str) -> Option<&'a Entry> {
    let text = text.to_lowercase();
    let mut named = entries.iter().filter(|entry| entry.id == text || entry.name.trim().to_lowercase() == text);
    named.next().filter(|_| named.next().is_none())
}

impl Session<'_> {
    pub async fn groups(&self) -> Result<Groups> {
        let request = || self.access_request(Method::GET, &["groups"]);
        let listing = self.list("list Access groups", ACCESS_PER_PAGE, |group: &Entry| &group.id, request).await?;
        let mut access_groups = listing.gap.map_or(Ok(listing.items), Err)?;
        access_groups.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(Groups { access_groups, providers: self.identity_providers().await? })
    }

    pub(super) async fn identity_providers(&self) -> Result<Vec<Entry>> {
        let request = self.access_request(Method::GET, &["identity_providers"]).query(&[("per_page", ACCESS_PER_PAGE)]);
        self.call("list Access's login methods", request).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn account() -> Groups {
        let entry = |id: &str, name: &str, kind: &str| Entry { id: id.into(), name: name.into(), kind: kind.into() };
        let kinds = ["okta", "azureAD", "google-apps", "github", "saml", "oidc", "onetimepin"];
        Groups {
            access_groups: vec![entry("1", "Staff", ""), entry("2", "Twins", ""), entry("3", "twins", "")],
            providers: kinds.map(|kind| entry("p", kind, kind)).into(),
        }
    }

    #[test]
    fn each_provider_gets_a_group_in_its_own_terms() {
        for (text, key, mut fields) in [
            ("Okta/Site Ops", "okta", json!({"name": "Site Ops"})),
            ("azuread/42", "azureAD", json!({"id": "42"})),
            ("google-apps/ops@example.com", "gsuite", json!({"email": "ops@example.com"})),
            ("github/acme/ops", "github-organization", json!({"name": "acme", "team": "ops"})),
            ("github/acme", "github-organization", json!({"name": "acme"})),
            ("saml/CN=Ops", "saml", json!({"attribute_name": "groups", "attribute_value": "CN=Ops"})),
            ("oidc//acme/ops", "oidc", json!({"claim_name": "groups", "claim_value": "/acme/ops"})),
        ] {
            fields["identity_provider_id"] = json!("p");
            assert_eq!(account().criterion(Group::OfProvider(text)), Some(json!({key: fields})), "{text}");
        }
    }

    #[test]
    fn a_name_that_is_missing_or_ambiguous_lets_no_one_in() {
        assert_eq!(account().criterion(Group::OfAccess("staff")), Some(json!({"group": {"id": "1"}})));
        let unknown = [Group::OfAccess("staf"), Group::OfAccess("Twins"), Group::OfProvider("onetimepin/ops")];
        assert!(unknown.into_iter().all(|group| account().criterion(group).is_none()));
    }
}
