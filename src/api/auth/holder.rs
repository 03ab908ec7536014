//! The extractor for a tunnel's lease holder: the caller who may send its heartbeats and upload its telemetry.

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};
use kube::ResourceExt;

use super::{Action, Credential, login_of};
use crate::{
    api::{
        Api,
        error::{Code, Error, Result},
        input::TunnelId,
    },
    resource::Tunnel,
};

/// The Tunnel that the route's `{id}` names, once the caller has shown its run token or its owner's token. A Tunnel
/// that is being deleted counts as not found.
pub struct Holder(pub Arc<Tunnel>);

impl FromRequestParts<Arc<Api>> for Holder {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let credential = Credential::read(parts, api)?;
        let TunnelId(id) = TunnelId::from_request_parts(parts, api).await?;
        let tunnel = match credential {
            Credential::Run(uid, token) => {
                // The public port serves only Tunnels that were created through a login session.
                let is_reachable = |tunnel: &Arc<Tunnel>| login_of(parts).is_none() || tunnel.session().is_some();
                let tunnel = api.live_tunnel(&uid).filter(is_reachable).ok_or_else(Error::not_found)?;
                api.run_tokens.check(&tunnel, token).await?;
                if id != uid.as_str() && !api.summary(&tunnel).answers_to(&id) {
                    return Err(Code::Forbidden.because("this run token is for another tunnel"));
                }
                tunnel
            }
            Credential::User(token) => {
                let user = token.authenticate(api).await?;
                let tunnel = api.find_live(&user.scope(), &id)?;
                api.reviews.require(&user, Action::on("patch", tunnel.namespace_name(), &tunnel.name_any())).await?;
                tunnel
            }
            key => return Err(key.wrong_kind_error()),
        };
        if tunnel.deleted_at().is_some() { Err(Error::not_found()) } else { Ok(Self(tunnel)) }
    }
}
