//! Cloudflare Access applications.
//!
//! Policies are written inline, so an application and its policies come and go in one call.

use reqwest::Method;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Listing, Result, Session, error::gone_is_done};
use crate::resource::{Access, Hostname};

const PER_PAGE: usize = 1000;

#[derive(Clone, Debug, Deserialize)]
pub struct App {
    pub id: String,
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub domain: String,
    /// What this application's tokens are issued for.
    #[serde(default)]
    pub aud: String,
    #[serde(default)]
    pub policies: Vec<Policy>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    name: String,
    decision: String,
    include: Vec<Value>,
}

impl Policy {
    /// People log in and machines do not, so each needs a policy of its own.
    pub fn all_for(access: &Access) -> Vec<Self> {
        let emails = access.emails.iter().map(|email| json!({"email": {"email": email.to_lowercase()}}));
        let domains = access.email_domains.iter().map(|domain| domain.trim_start_matches('@').to_lowercase());
        let people = emails.chain(domains.map(|domain| json!({"email_domain": {"domain": domain}})));
        let machines = access.service_tokens.iter().map(|id| json!({"service_token": {"token_id": id.to_lowercase()}}));
        let policies = [
            Self { name: "people".into(), decision: "allow".into(), include: people.collect() },
            Self { name: "machines".into(), decision: "non_identity".into(), include: machines.collect() },
        ];
        policies.into_iter().filter(|policy| !policy.include.is_empty()).collect()
    }
}

impl Session<'_> {
    /// Every application of the account.
    pub async fn apps(&self) -> Result<Listing<App>> {
        let request = || self.account_request(Method::GET, &["access", "apps"]);
        self.list("list Access applications", PER_PAGE, |app: &App| &app.id, request).await
    }

    /// Creates an application, or overwrites `existing`.
    pub async fn put_app(
        &self,
        existing: Option<&App>,
        name: &str,
        domain: &Hostname,
        policies: &[Policy],
    ) -> Result<App> {
        let (operation, request) = match existing {
            Some(app) => {
                ("update an Access application", self.account_request(Method::PUT, &["access", "apps", &app.id]))
            }
            None => ("create an Access application", self.account_request(Method::POST, &["access", "apps"])),
        };
        let body = json!({"type": "self_hosted", "name": name, "domain": domain, "policies": policies});
        let app: App = self.call(operation, request.json(&body)).await?;
        // Whatever form the reply gives them in, these are the ones that were accepted.
        Ok(App { policies: policies.to_vec(), ..app })
    }

    pub async fn delete_app(&self, app: &App) -> Result<()> {
        let request = self.account_request(Method::DELETE, &["access", "apps", &app.id]);
        gone_is_done(self.call::<IgnoredAny>("delete an Access application", request).await)
    }

    /// The TEAM of TEAM.cloudflareaccess.com. Cloudflare is asked once.
    pub async fn team(&self) -> Result<&str> {
        #[derive(Deserialize)]
        struct Organization {
            auth_domain: Hostname,
        }
        let read = async || {
            let request = self.account_request(Method::GET, &["access", "organizations"]);
            let organization: Organization = self.call("read the Access organization", request).await?;
            Ok(organization.auth_domain.first_label().to_owned())
        };
        self.client.team.get_or_try_init(read).await.map(String::as_str)
    }
}
