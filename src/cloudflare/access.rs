//! The API calls for Cloudflare Access: applications, their policies, and the account's organization.
//!
//! A policy is created before the application that refers to it, and is never edited, so one write to the application
//! changes a login atomically. A policy's name is `APPLICATION:HASH`, where the hash covers the policy's content.

use std::collections::BTreeSet;

use reqwest::{Method, RequestBuilder};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::{
    App, Listing, Result, Session,
    error::ignore_not_found,
    lenient::{or_default, to_ascii},
    paging::ACCESS_PER_PAGE,
    policies::Policy,
};
use crate::resource::{Hostname, digest};

/// The login methods that need no account in the company.
const PUBLIC_LOGIN_METHODS: [&str; 6] = ["onetimepin", "google", "github", "linkedin", "facebook", "yandex"];

/// The account's settings for all of Access.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Organization {
    auth_domain: Hostname,
    #[serde(default, deserialize_with = "or_default")]
    deny_unmatched_requests: bool,
    #[serde(default, deserialize_with = "or_default")]
    deny_unmatched_requests_exempted_zone_names: Vec<String>,
}

impl Organization {
    /// The TEAM of TEAM.cloudflareaccess.com.
    pub fn team(&self) -> &str {
        self.auth_domain.first_label()
    }

    /// Whether a hostname with no application is blocked in some zone.
    pub fn denies_unmatched(&self) -> bool {
        self.deny_unmatched_requests
    }

    pub fn denies_unmatched_in(&self, zone: &Hostname) -> bool {
        let mut exempt = self.deny_unmatched_requests_exempted_zone_names.iter();
        self.deny_unmatched_requests && !exempt.any(|name| to_ascii(name) == zone.as_str())
    }
}

/// An account-level policy, which applications refer to by id.
#[derive(Deserialize)]
struct ReusablePolicy {
    id: String,
    #[serde(default, deserialize_with = "or_default")]
    name: String,
    #[serde(default, deserialize_with = "or_default")]
    app_count: usize,
    #[serde(flatten)]
    policy: Policy,
}

impl ReusablePolicy {
    /// The name of the application that this policy was created for.
    fn owner(&self) -> &str {
        self.name.rsplit_once(':').map_or("", |(owner, _)| owner)
    }
}

impl Session<'_> {
    /// Every application of the account.
    pub async fn apps(&self) -> Result<Listing<App>> {
        let request = || self.access_request(Method::GET, &["apps"]);
        self.list("list Access applications", ACCESS_PER_PAGE, |app: &App| &app.id, request).await
    }

    pub async fn create_app(&self, app: &App) -> Result<App> {
        let body = app.body(&self.ensure_policies(app).await?);
        self.call("create an Access application", self.access_request(Method::POST, &["apps"]).json(&body)).await
    }

    /// Keeps the application's id and audience. If the change revokes anyone's access, every session is ended.
    pub async fn update_app(&self, old: &App, new: &App) -> Result<App> {
        let body = new.body(&self.ensure_policies(new).await?);
        let revokes_access = new.policies.revokes_access_under(&old.policies);
        // Sessions are ended before the update too: after a crash, the next leader could not tell that any remain.
        if revokes_access {
            self.end_sessions(new).await?;
        }
        let request = self.access_request(Method::PUT, &["apps", &new.id]);
        let updated = self.call("update an Access application", request.json(&body)).await?;
        if revokes_access {
            self.end_sessions(new).await?;
        }
        Ok(updated)
    }

    async fn end_sessions(&self, app: &App) -> Result<()> {
        let request = self.access_request(Method::POST, &["apps", &app.id, "revoke_tokens"]);
        self.call::<IgnoredAny>("end the sessions of an Access application", request).await.map(drop)
    }

    pub async fn delete_app(&self, app: &App) -> Result<()> {
        let request = self.access_request(Method::DELETE, &["apps", &app.id]);
        ignore_not_found(self.call::<IgnoredAny>("delete an Access application", request).await)
    }

    /// The application names that start with `prefix` and have policies created for them.
    pub async fn policy_owners(&self, prefix: &str) -> Result<BTreeSet<String>> {
        let policies = self.policies().await?.items;
        let owners = policies.iter().map(ReusablePolicy::owner);
        Ok(owners.filter(|owner| owner.starts_with(prefix)).map(Into::into).collect())
    }

    /// Deletes the unused policies that were created for applications named `owner`.
    pub async fn delete_policies(&self, owner: &str) -> Result<()> {
        let Listing { mut items, gap } = self.policies().await?;
        items.retain(|policy| policy.owner() == owner);
        self.delete_unused(&items).await?;
        match gap {
            Some(incomplete) => Err(incomplete),
            None => Ok(()),
        }
    }

    pub async fn organization(&self) -> Result<Organization> {
        self.call("read the Access organization", self.access_request(Method::GET, &["organizations"])).await
    }

    /// Whether someone from outside the company has a way to log in.
    pub async fn admits_guests(&self) -> Result<bool> {
        let providers = self.identity_providers().await?;
        Ok(providers.iter().any(|provider| PUBLIC_LOGIN_METHODS.contains(&provider.kind.as_str())))
    }

    /// Returns the ids of an application's policies, and creates the missing ones. Also deletes the policies left over
    /// from earlier changes and failures, so that they do not accumulate.
    async fn ensure_policies(&self, app: &App) -> Result<Vec<String>> {
        let known_ids = app.policies.0.iter().map(|policy| policy.id.clone().filter(|_| policy.reusable));
        if let Some(ids) = known_ids.collect() {
            return Ok(ids);
        }
        // An incomplete listing must not delay a login. At worst a policy is made twice, and the spare is a leftover.
        let mut existing = self.policies().await?.items;
        existing.retain(|policy| policy.owner() == app.name);
        let mut ids = Vec::new();
        for policy in &app.policies.0 {
            let mut body = json!(policy);
            let name = format!("{}:{:.8}", app.name, digest(&[&body.to_string()]));
            let id = match existing.iter().position(|other| other.name == name && other.policy.is_like(policy)) {
                Some(index) => existing.swap_remove(index).id,
                None => {
                    body["name"] = name.into();
                    let request = self.access_request(Method::POST, &["policies"]).json(&body);
                    self.call::<ReusablePolicy>("create an Access policy", request).await?.id
                }
            };
            ids.push(id);
        }
        // A failed cleanup must not delay the login. The next change retries the cleanup.
        self.delete_unused(&existing).await.ok();
        Ok(ids)
    }

    async fn policies(&self) -> Result<Listing<ReusablePolicy>> {
        let request = || self.access_request(Method::GET, &["policies"]);
        self.list("list Access policies", ACCESS_PER_PAGE, |policy: &ReusablePolicy| &policy.id, request).await
    }

    async fn delete_unused(&self, policies: &[ReusablePolicy]) -> Result<()> {
        for policy in policies {
            if policy.app_count == 0 {
                let request = self.access_request(Method::DELETE, &["policies", &policy.id]);
                ignore_not_found(self.call::<IgnoredAny>("delete an Access policy", request).await)?;
            }
        }
        Ok(())
    }

    pub(super) fn access_request(&self, method: Method, rest: &[&str]) -> RequestBuilder {
        self.account_request(method, &[&["access"], rest].concat())
    }
}
