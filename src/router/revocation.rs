//! Checks a request that is under way against each new table, so that no stream outlives a new restriction.
//!
//! A request whose route has only changed, or has gone, goes on as it began.

use std::{future::pending, sync::Arc, time::Duration};

use http::request::Parts;
use tokio::{sync::watch, time::sleep};

use super::{
    forward_auth::{Check, Verdict},
    refusal::Refusal,
    routing::{Found, Routed, Routing},
    state::{Connection, Router},
    template::Source,
    visit::Visit,
};
use crate::{forward::Body, table::Filter};

/// A changed login may well admit the same visitor, whose ordinary requests must not fail for the change.
const LOGIN_GRACE: Duration = Duration::from_secs(2);

/// A request that was let in, and the rule and login that let it in.
pub struct Admission {
    pub connection: Arc<Connection>,
    /// The request as it came, before any filter.
    pub request: Parts,
    pub found: Found,
    pub login: Option<Arc<str>>,
    /// Has already seen the table that the request was routed by.
    pub tables: watch::Receiver<Arc<Routing>>,
}

impl Admission {
    /// Returns once a table keeps the visitor out.
    pub async fn until_revoked(&mut self) -> Refusal {
        while self.tables.changed().await.is_ok() {
            if let Err(refusal) = Box::pin(self.renew()).await {
                return refusal;
            }
        }
        pending().await
    }

    async fn renew(&mut self) -> Result<(), Refusal> {
        let routing = self.tables.borrow_and_update().clone();
        let visit = Visit::read(&self.connection.entrance, &mut self.request)?;
        // Only Cloudflare knows whom a new login admits, so the visitor must connect through Cloudflare again.
        let login = routing.login_at(&visit.host);
        if login.is_some() && login != self.login {
            drop(routing);
            sleep(LOGIN_GRACE).await;
            return Err(Refusal::NeedsLogin);
        }
        self.login = login;

        let found = match routing.find(&visit, &self.request) {
            Ok(Routed::Rule(found)) => found,
            Err(refusal @ (Refusal::NeedsLogin | Refusal::NotPublic | Refusal::AmbiguousPath)) => return Err(refusal),
            Ok(Routed::UseHttps) | Err(_) => return Ok(()),
        };
        drop(routing);
        let (route, rule) = (&found.route, found.rule());
        if route.spec != self.found.route.spec || rule != self.found.rule() {
            let lacks_a_backend = rule.backends.iter().any(|backend| found.backend(backend.destination).is_none());
            if found.matched().is_restricted && (rule.is_closed() || lacks_a_backend) {
                return Err(Refusal::Withheld);
            }
            if let Some(guard) = route.spec.guard.as_ref().filter(|_| rule.filters.contains(&Filter::Guard)) {
                route.team.authenticator.admit(guard, &visit, &self.request.headers).await?;
            }
            if !route.spec.forward_auths(rule).eq(self.found.route.spec.forward_auths(self.found.rule()))
                || (route.spec.guard != self.found.route.spec.guard
                    && rule.forward_auths().any(|it| it.yields_to_guard))
            {
                ask_again(&self.connection.router, &found, &visit, &self.request).await?;
            }
        }
        self.found = found;
        Ok(())
    }
}

/// The request's body has gone, so the services judge its head alone.
async fn ask_again(router: &Router, found: &Found, visit: &Visit<'_>, request: &Parts) -> Result<(), Refusal> {
    let source = Source { visit, asked: &request.uri, matched: &found.matched().path };
    for auth in found.rule().forward_auths() {
        let check = Check { router, found, auth, source: &source };
        let verdict = check.run(&mut request.clone(), &mut Body::default()).await.map_err(|failure| failure.refusal)?;
        if let Verdict::Refused(_) = verdict {
            return Err(Refusal::NotAuthorized);
        }
    }
    Ok(())
}
