//! Asks Kubernetes whose a token is, and what that user may do.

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

/// How long a yes is remembered. A no never is, so bad tokens cannot crowd out good ones.
const TRUST: Duration = Duration::from_secs(30);
/// How many tokens that have never passed may be under review at once.
const MAX_STRANGERS: usize = 256;
/// What a person who has logged in may do to their own Tunnels, in the namespace where the API makes them.
const OWNERS_VERBS: [&str; 5] = ["create", "get", "list", "patch", "delete"];

/// Something done to Tunnels, in RBAC's terms.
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
    for_strangers: Client,
    strangers: Semaphore,
    users: Cache<Fingerprint, ClusterUser>,
    allowed: Cache<(Fingerprint, Action), ()>,
}

impl Reviews {
    pub fn new(client: Client, for_strangers: Client) -> Self {
        let strangers = Semaphore::new(MAX_STRANGERS);
        Self { client, for_strangers, strangers, users: Cache::default(), allowed: Cache::default() }
    }

    pub async fn authenticate(&self, token: String) -> Result<ClusterUser> {
        let key = fingerprint(&token);
        if let Some(user) = self.users.get(&key, TRUST) {
            return Ok(user);
        }
        let busy =
            |_| Code::ServiceUnavailable.because("too many new tokens at once").retry_after(Duration::from_secs(1));
        let (client, _turn) = match self.users.get(&key, Duration::MAX) {
            Some(_) => (&self.client, None),
            None => (&self.for_strangers, Some(self.strangers.try_acquire().map_err(busy)?)),
        };
        let spec = TokenReviewSpec { token: token.into(), ..Default::default() };
        let review = TokenReview { spec, ..Default::default() };
        let verdict = Api::all(client.clone()).create(&PostParams::default(), &review).await?.status;
        let info = verdict.filter(|verdict| verdict.authenticated == Some(true)).and_then(|verdict| verdict.user);
        let user =
            info.map(|info| ClusterUser { token: key, info: info.into() }).filter(|user| !user.name().is_empty());
        let user = user.ok_or_else(|| Code::InvalidToken.because("Kubernetes does not accept this token"))?;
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
        if self.allowed.get(&key, TRUST).is_some() {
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
        let verdict = Api::all(self.client.clone()).create(&PostParams::default(), &review).await?.status;
        let is_allowed = verdict.is_some_and(|verdict| verdict.allowed);
        if is_allowed {
            self.allowed.insert(key, ());
        }
        Ok(is_allowed)
    }

    pub async fn require(&self, user: &User, action: Action) -> Result<()> {
        if self.allows(user, action.clone()).await? {
            return Ok(());
        }
        let place = action.namespace.map_or("across the cluster".into(), |name| format!("in namespace {name}"));
        Err(Code::Forbidden.because(format!("{} may not {} tunnels {place}", user.name(), action.verb)))
    }
}
