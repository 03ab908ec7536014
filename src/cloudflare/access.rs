//! The calls about Cloudflare Access.
//!
//! A policy is made before the application that refers to it, and is never changed, so a login changes
//! in one step. Its name is that of the application and a hash of what it says.

use std::collections::BTreeSet;

use reqwest::{Method, RequestBuilder};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::{
    App, Listing, Result, Session,
    error::gone_is_done,
    lenient::{or_default, to_ascii},
    paging::ACCESS_PER_PAGE,
    policies::Policy,
};
use crate::resource::{Hostname, digest};

/// The login methods that need no account in the company.
const FOR_GUESTS: [&str; 6] = ["onetimepin", "google", "github", "linkedin", "facebook", "yandex"];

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

#[derive(Deserialize)]
struct Reusable {
    id: String,
    #[serde(default, deserialize_with = "or_default")]
    name: String,
    #[serde(default, deserialize_with = "or_default")]
    app_count: usize,
    #[serde(flatten)]
    policy: Policy,
}

impl Reusable {
    /// The name of the applications that it was made for.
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
        let body = app.body(&self.provide_policies(app).await?);
        self.call("create an Access application", self.access_request(Method::POST, &["apps"]).json(&body)).await
    }

    /// The application keeps its id and its audience. If the change keeps someone out, every session ends.
    pub async fn update_app(&self, old: &App, new: &App) -> Result<App> {
        let body = new.body(&self.provide_policies(new).await?);
        let narrows = new.policies.shuts_out_some_of(&old.policies);
        // Before the change too, since nothing would tell the next leader that sessions are left.
        if narrows {
            self.end_sessions(new).await?;
        }
        let request = self.access_request(Method::PUT, &["apps", &new.id]);
        let updated = self.call("update an Access application", request.json(&body)).await?;
        if narrows {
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
        gone_is_done(self.call::<IgnoredAny>("delete an Access application", request).await)
    }

    /// The names of the applications that policies were made for, of those that start so.
    pub async fn policy_owners(&self, prefix: &str) -> Result<BTreeSet<String>> {
        let policies = self.policies().await?.items;
        Ok(policies.iter().map(Reusable::owner).filter(|owner| owner.starts_with(prefix)).map(Into::into).collect())
    }

    /// Deletes the policies that were made for applications of this name, and that none uses.
    pub async fn delete_policies(&self, owner: &str) -> Result<()> {
        let Listing { mut items, gap } = self.policies().await?;
        items.retain(|policy| policy.owner() == owner);
        self.delete_unused(&items).await?;
        gap.map_or(Ok(()), Err)
    }

    pub async fn organization(&self) -> Result<Organization> {
        self.call("read the Access organization", self.access_request(Method::GET, &["organizations"])).await
    }

    /// Whether someone from outside the company has a way to log in.
    pub async fn admits_guests(&self) -> Result<bool> {
        Ok(self.identity_providers().await?.iter().any(|provider| FOR_GUESTS.contains(&provider.kind.as_str())))
    }

    /// The ids of an application's policies. It makes those that are missing, and deletes what
    /// earlier changes and failures left, so that nothing piles up.
    async fn provide_policies(&self, app: &App) -> Result<Vec<String>> {
        let known = app.policies.0.iter().map(|policy| policy.id.clone().filter(|_| policy.reusable));
        if let Some(ids) = known.collect() {
            return Ok(ids);
        }
        let mut existing = self.policies().await?.items;
        existing.retain(|policy| policy.owner() == app.name);
        let mut ids = Vec::new();
        for policy in &app.policies.0 {
            let mut body = json!(policy);
            let name = format!("{}:{:.8}", app.name, digest(&[&body.to_string()]));
            ids.push(match existing.iter().position(|other| other.name == name && other.policy.is_like(policy)) {
                Some(place) => existing.swap_remove(place).id,
                None => {
                    body["name"] = name.into();
                    let request = self.access_request(Method::POST, &["policies"]).json(&body);
                    self.call::<Reusable>("create an Access policy", request).await?.id
                }
            });
        }
        // A failure here must not hold up the login. What is left goes next time.
        self.delete_unused(&existing).await.ok();
        Ok(ids)
    }

    async fn policies(&self) -> Result<Listing<Reusable>> {
        let request = || self.access_request(Method::GET, &["policies"]);
        self.list("list Access policies", ACCESS_PER_PAGE, |policy: &Reusable| &policy.id, request).await
    }

    async fn delete_unused(&self, policies: &[Reusable]) -> Result<()> {
        for policy in policies {
            if policy.app_count == 0 {
                let request = self.access_request(Method::DELETE, &["policies", &policy.id]);
                gone_is_done(self.call::<IgnoredAny>("delete an Access policy", request).await)?;
            }
        }
        Ok(())
    }

    pub(super) fn access_request(&self, method: Method, rest: &[&str]) -> RequestBuilder {
        self.account_request(method, &[&["access"], rest].concat())
    }
}
