//! Authenticates tokens with TokenReviews and authorizes users with SubjectAccessReviews, and caches the successes.

use std::time::Duration;

use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, Client, api::PostParams};
use tokio::sync::Semaphore;

use super::{Fingerprint, User, fingerprint, user::ClusterUser};
use crate::{
    api::{
        cache::Cache,
        error::{Code, Result},
    },
    resource::GROUP,
};

/// How long a successful review is cached. Failures are never cached, so bad tokens cannot evict good ones.
const SUCCESS_TTL: Duration = Duration::from_secs(30);
/// How many tokens that have never passed may be under review at once.
const MAX_NEW_TOKEN_REVIEWS: usize = 256;
/// What a user with a login session may do to their own Tunnels, in the namespace where the API creates them.
const OWNERS_VERBS: [&str; 5] = ["create", "get", "list", "patch", "delete"];

/// An RBAC verb on Tunnels, with the namespace and name that it applies to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Action {
    verb: &'static str,
    namespace: Option<String>,
    name: Option<String>,
}

impl Action {
    pub fn everywhere(verb: &'static str) -> Self {
        Self { verb, namespace: None, name: None }
    }

    pub fn within(verb: &'static str, namespace: &str) -> Self {
        Self { namespace: Some(namespace.into()), ..Self::everywhere(verb) }
    }

    pub fn on(verb: &'static str, namespace: &str, name: &str) -> Self {
        Self { name: Some(name.into()), ..Self::within(verb, namespace) }
    }
}

pub struct Reviews {
    client: Client,
    /// For tokens that have never passed a review, so that a flood of bad tokens cannot delay known users.
    new_token_client: Client,
    new_token_permits: Semaphore,
    users: Cache<Fingerprint, ClusterUser>,
    allowed: Cache<(Fingerprint, Action), ()>,
}

impl Reviews {
    pub fn new(client: Client, new_token_client: Client) -> Self {
        let new_token_permits = Semaphore::new(MAX_NEW_TOKEN_REVIEWS);
        Self { client, new_token_client, new_token_permits, users: Cache::default(), allowed: Cache::default() }
    }

    pub async fn authenticate(&self, token: String) -> Result<ClusterUser> {
        let key = fingerprint(&token);
        if let Some(user) = self.users.get(&key, SUCCESS_TTL) {
            return Ok(user);
        }
        let busy =
            |_| Code::ServiceUnavailable.because("too many new tokens at once").retry_after(Duration::from_secs(1));
        // An expired cache entry still shows that the token passed before.
        let (client, _permit) = match self.users.get(&key, Duration::MAX) {
            Some(_) => (&self.client, None),
            None => (&self.new_token_client, Some(self.new_token_permits.try_acquire().map_err(busy)?)),
        };
        let spec = TokenReviewSpec { token: token.into(), ..Default::default() };
        let review = TokenReview { spec, ..Default::default() };
        let status = Api::all(client.clone()).create(&PostParams::default(), &review).await?.status;
        let info = status.filter(|status| status.authenticated == Some(true)).and_then(|status| status.user);
        let user = info.map(|info| ClusterUser { token: key, info: info.into() });
        let Some(user) = user.filter(|user| !user.name().is_empty()) else {
            return Err(Code::InvalidToken.because("Kubernetes does not accept this token"));
        };
        self.users.insert(key, user.clone());
        Ok(user)
    }

    pub async fn allows(&self, user: &User, action: Action) -> Result<bool> {
        match user {
            User::Cluster(user) => self.rbac_allows(user, action).await,
            User::Person(person) => {
                Ok(OWNERS_VERBS.contains(&action.verb) && action.namespace.as_ref() == Some(&person.identity.namespace))
            }
        }
    }

    async fn rbac_allows(&self, user: &ClusterUser, action: Action) -> Result<bool> {
        let key = (user.token, action.clone());
        if self.allowed.get(&key, SUCCESS_TTL).is_some() {
            return Ok(true);
        }
        let UserInfo { username, uid, groups, extra } = UserInfo::clone(&user.info);
        let resource_attributes = Some(ResourceAttributes {
            group: Some(GROUP.into()),
            resource: Some("tunnels".into()),
            verb: Some(action.verb.into()),
            namespace: action.namespace,
            name: action.name,
            ..Default::default()
        });
        let spec =
            SubjectAccessReviewSpec { user: username, uid, groups, extra, resource_attributes, ..Default::default() };
        let review = SubjectAccessReview { spec, ..Default::default() };
        let status = Api::all(self.client.clone()).create(&PostParams::default(), &review).await?.status;
        let is_allowed = status.is_some_and(|status| status.allowed);
        if is_allowed {
            self.allowed.insert(key, ());
        }
        Ok(is_allowed)
    }

    /// Fails with a 403 unless the user may perform the action.
    pub async fn require(&self, user: &User, action: Action) -> Result<()> {
        if self.allows(user, action.clone()).await? {
            return Ok(());
        }
        let place = action.namespace.map_or("across the cluster".into(), |name| format!("in namespace {name}"));
        Err(Code::Forbidden.because(format!("{} may not {} tunnels {place}", user.name(), action.verb)))
    }
}
