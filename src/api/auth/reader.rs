//! The extractor for read-only routes. The caller reads one scope: a user's Tunnels, or a namespace's unowned ones.

use std::{collections::BTreeSet, sync::Arc};

use axum::{extract::FromRequestParts, http::request::Parts};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Action, Credential, User};
use crate::{
    api::{
        Api,
        error::{Error, Result},
        input::Query,
        lookup::scope_of,
    },
    resource::Tunnel,
    wire::{Scope, Summary},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ScopeQuery {
    /// In place of your own tunnels, those in this namespace that have no owner. It takes the verb
    /// `manage` there. A key has its own scope, and ignores this.
    namespace: Option<String>,
}

/// An authenticated caller and the scope that they asked for. Each method checks the caller's rights.
pub struct Reader {
    scope: Scope,
    /// None for a key, because RBAC was checked when the caller read the key's Secret.
    user: Option<User>,
}

/// The part of a Tunnel's traffic that a caller may see.
pub enum TrafficScope<'a> {
    All,
    /// Only the requests that this namespace's routes served, at another namespace's Gateway.
    RoutesOf(&'a str),
}

impl FromRequestParts<Arc<Api>> for Reader {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        match Credential::read(parts, api)? {
            Credential::Key(key) => Ok(Self { scope: api.keys.verify(&key).await?, user: None }),
            Credential::User(token) => {
                let user = token.authenticate(api).await?;
                let Query(ScopeQuery { namespace }) = Query::from_request_parts(parts, api).await?;
                Ok(Self { scope: namespace.map_or_else(|| user.scope(), Scope::Namespace), user: Some(user) })
            }
            run_token => Err(run_token.wrong_kind_error()),
        }
    }
}

impl Reader {
    /// The scope whose rate limit the request counts against.
    pub fn rate_limit_key(&self) -> Scope {
        self.user.as_ref().map_or_else(|| self.scope.clone(), User::scope)
    }

    /// The live or stopped tunnel with this UID, hostname or slug, if the caller may see it.
    pub async fn find(&self, api: &Api, id: &str) -> Result<Summary> {
        let tunnel = api.find(&self.scope, id).await?;
        let is_visible = match &self.user {
            None => tunnel.scope() == self.scope,
            Some(user) if tunnel.scope() == user.scope() => {
                api.reviews.require(user, Action::on("get", &tunnel.namespace, &tunnel.name)).await?;
                true
            }
            Some(user) => {
                tunnel.owner.is_none() && api.reviews.allows(user, Action::within("manage", &tunnel.namespace)).await?
            }
        };
        if is_visible { Ok(tunnel) } else { Err(Error::not_found()) }
    }

    /// How much of a Tunnel's traffic is the caller's to see.
    pub async fn traffic_scope(&self, api: &Api, tunnel: &Tunnel) -> Result<TrafficScope<'_>> {
        if scope_of(tunnel) == self.scope {
            // Called for its check of the caller's rights.
            self.find(api, tunnel.id().as_str()).await?;
            return Ok(TrafficScope::All);
        }
        let (Scope::Namespace(namespace), Some(_)) = (&self.scope, tunnel.gateway()) else {
            return Err(Error::not_found());
        };
        if let Some(user) = &self.user {
            api.reviews.require(user, Action::within("manage", namespace)).await?;
        }
        Ok(TrafficScope::RoutesOf(namespace))
    }

    /// The scope's tunnels that the caller may see, oldest first.
    pub async fn list(&self, api: &Api, with_stopped: bool) -> Result<Vec<Summary>> {
        if let (Some(user), Scope::Namespace(namespace)) = (&self.user, &self.scope) {
            api.reviews.require(user, Action::within("manage", namespace)).await?;
        }
        let mut tunnels = api.summaries(&self.scope, with_stopped).await?;
        let (Some(user), Scope::User(_)) = (&self.user, &self.scope) else { return Ok(tunnels) };

        let namespaces: BTreeSet<_> = tunnels.iter().map(|tunnel| tunnel.namespace.clone()).collect();
        for namespace in namespaces {
            if !api.reviews.allows(user, Action::within("list", &namespace)).await? {
                tunnels.retain(|tunnel| tunnel.namespace != namespace);
            }
        }
        // A caller with no rights gets a 403, because an empty list would mislead them.
        if tunnels.is_empty() {
            api.reviews.require(user, Action::within("list", &api.config.api_namespace)).await?;
        }
        Ok(tunnels)
    }
}
