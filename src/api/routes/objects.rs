//! A person's own Tunnel objects, for the plugin, which would otherwise ask Kubernetes for them.
//!
//! The operator writes with its own rights, so these routes enforce what RBAC and the admission policy would.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{Path, State},
};
use k8s_openapi::api::core::v1::Secret;
use kube_runtime::reflector::ObjectRef;

use super::{DONE, Done, create, heartbeat};
use crate::{
    api::{
        Api,
        auth::User,
        error::{Code, Error, Result},
        input,
    },
    resource::{Slug, Tunnel, TunnelSpec, is_label, label},
    wire::login::NewObject,
};

/// Room for a login with as many guests as a Tunnel may have.
const MAX_BODY_BYTES: usize = 128 << 10;

pub async fn list(State(api): State<Arc<Api>>, user: User) -> Result<Json<Vec<Arc<Tunnel>>>> {
    api.limits.requests.spend(&user.scope())?;
    let mut tunnels = api.live_tunnels(&user.scope());
    tunnels.retain(|tunnel| tunnel.namespace_name() == api.config.api_namespace);
    Ok(Json(tunnels))
}

/// It answers at once. The caller follows the status.
pub async fn create(State(api): State<Arc<Api>>, user: User, body: Body) -> Result<Json<Tunnel>> {
    api.limits.requests.spend(&user.scope())?;
    let (body, _reservation) = api.bodies.admit(user.scope(), body)?;
    let wanted = local_tunnel(input::json_within(MAX_BODY_BYTES, body).await?, user.name(), &api.config.class)?;
    Ok(Json(create::create_object(&api, &user, wanted).await?))
}

fn local_tunnel(NewObject { name, slug_seed, spec }: NewObject, owner: &str, class: &str) -> Result<Tunnel> {
    // Any other name could be one that the operator or a team is about to use.
    if name.strip_prefix(NewObject::NAME_PREFIX).is_none_or(|rest| rest.parse::<Slug>().is_err()) {
        return Err(Error::invalid("name", &format!("expected {} and a slug", NewObject::NAME_PREFIX)));
    }
    // Fields are let through by name, so that a new one is refused until it is listed here.
    let TunnelSpec { slug, hostname, local, access, lease, ttl, .. } = spec.clone();
    let (owner, class_name) = (Some(owner.to_owned()), class.to_owned());
    let allowed = TunnelSpec { slug, hostname, local, access, lease, ttl, owner, class_name, ..TunnelSpec::default() };
    if allowed != spec || spec.local.is_none() {
        return Err(Code::Forbidden.because("a login may make only local tunnels, with its own username as the owner"));
    }
    let mut tunnel = Tunnel::new(&name, allowed);
    tunnel.metadata.labels = slug_seed.map(|seed| [(label::SLUG_SEED.into(), seed)].into());
    Ok(tunnel)
}

pub async fn get(State(api): State<Arc<Api>>, user: User, Path(name): Path<String>) -> Result<Json<Arc<Tunnel>>> {
    api.limits.polls.spend(&user.scope())?;
    own(&api, &user, &name).await.map(Json)
}

/// It does not wait for the cleanup.
pub async fn delete(State(api): State<Arc<Api>>, user: User, path: Path<(String, String)>) -> Result<Json<Done>> {
    api.limits.requests.spend(&user.scope())?;
    api.delete(&*exactly(&api, &user, path).await?).await.map(|()| DONE)
}

pub async fn heartbeat(
    State(api): State<Arc<Api>>,
    user: User,
    path: Path<(String, String)>,
) -> Result<Json<Arc<Tunnel>>> {
    api.limits.heartbeats_of_person.spend(&user.scope())?;
    let tunnel = exactly(&api, &user, path).await?;
    // The caller learns from the Tunnel why it is stopping.
    if tunnel.deleted_at().is_none() {
        heartbeat::renew(&api, &tunnel).await?;
    }
    Ok(Json(tunnel))
}

/// Only of a Tunnel that a login made. Any other's token is for those whom RBAC allows.
pub async fn secret(State(api): State<Arc<Api>>, user: User, path: Path<(String, String)>) -> Result<Json<Secret>> {
    api.limits.heartbeats_of_person.spend(&user.scope())?;
    let tunnel = exactly(&api, &user, path).await?;
    if tunnel.session().is_none() {
        return Err(Code::Forbidden.because("this tunnel was made with a kubeconfig, and so its token needs one"));
    }
    let secret = api.run_tokens.secret(&tunnel).await?.ok_or_else(Error::not_found)?;
    Ok(Json(Secret { data: secret.data, ..Secret::default() }))
}

/// Never a later Tunnel of the same name.
async fn exactly(api: &Api, user: &User, Path((name, uid)): Path<(String, String)>) -> Result<Arc<Tunnel>> {
    Some(own(api, user, &name).await?).filter(|tunnel| tunnel.id().as_str() == uid).ok_or_else(Error::not_found)
}

async fn own(api: &Api, user: &User, name: &str) -> Result<Arc<Tunnel>> {
    let namespace = &api.config.api_namespace;
    let found = match api.tunnels.store().get(&ObjectRef::new(name).within(namespace)) {
        // Another replica may have just made it, and a 404 would make `up` give it up.
        None if is_label(name) => api.tunnels_in(namespace).get_opt(name).await?.map(Arc::new),
        cached => cached,
    };
    let is_own =
        |tunnel: &Arc<Tunnel>| api.tunnels.is_ours(tunnel) && tunnel.spec.owner.as_deref() == Some(user.name());
    found.filter(is_own).ok_or_else(Error::not_found)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn refusal(change: Value) -> Option<String> {
        let mut object = json!({"name": "up-abc", "spec": {"owner": "login:a", "local": {"port": 1}, "ttl": "1h"}});
        json_patch::merge(&mut object, &change);
        let made = local_tunnel(serde_json::from_value(object).unwrap(), "login:a", "default");
        made.err().map(|error| json!(error)["code"].as_str().unwrap().to_owned())
    }

    #[test]
    fn a_person_makes_only_their_own_local_tunnels() {
        assert_eq!(refusal(json!({})), None);
        for spec in [
            json!({"owner": "admin"}),
            json!({"owner": null}),
            json!({"className": "other"}),
            json!({"local": null}),
            json!({"local": null, "service": {"name": "db"}}),
            json!({"routes": [{"service": {"name": "db"}}]}),
            json!({"dns": "Manual"}),
            json!({"origin": {"caSecret": {"name": "other"}}}),
        ] {
            assert_eq!(refusal(json!({"spec": spec})).as_deref(), Some("FORBIDDEN"), "{spec}");
        }
        for name in ["ingress", "gateway-web", "up-", "up-a/b"] {
            assert_eq!(refusal(json!({"name": name})).as_deref(), Some("INVALID_INPUT"), "{name}");
        }
    }
}
