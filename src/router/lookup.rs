//! The router's own choice of a rule, with no socket, for the simulation and for golden files.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::Request;

use super::{
    budget::Budget,
    refusal::Refusal,
    routing::{Routed, Routing},
    visit::{Entrance, Visit},
};
use crate::table::{Filter, Table};

pub struct Lookup(Routing);

/// A request as cloudflared passes it on.
#[derive(Clone, Copy, Default)]
pub struct Probe<'a> {
    pub host: &'a str,
    pub path: &'a str,
    pub is_plain_http: bool,
    /// Whether the request comes to the port for hostnames with a login.
    pub is_guarded: bool,
    /// The audience of the request's Access token.
    pub audience: Option<&'a str>,
}

impl Lookup {
    pub fn new(table: Table) -> Self {
        Self(Routing::new(table, &Routing::default(), &Budget::new(0)))
    }

    /// The host of the backend that a visitor with no password, at an unknown address, reaches. Err is the status that
    /// the router answers with itself.
    pub fn backend(&self, probe: Probe) -> Result<String, u16> {
        self.answer(probe).map(|(backend, _)| backend)
    }

    /// The same, with whether the edge may cache the response.
    pub fn answer(&self, probe: Probe) -> Result<(String, bool), u16> {
        let mut request = Request::get(probe.path).header("host", probe.host);
        if let Some(audience) = probe.audience {
            let claims = BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"aud":"{audience}"}}"#));
            request = request.header("cf-access-jwt-assertion", format!("e30.{claims}."));
        }
        if probe.is_plain_http {
            request = request.header("x-forwarded-proto", "http");
        }
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        let entrance = if probe.is_guarded { Entrance::Guarded } else { Entrance::Open };
        let status = |refusal: Refusal| refusal.response().status().as_u16();
        let visit = Visit::read(&entrance, &mut head).map_err(status)?;
        let Routed::Rule(found) = self.0.find(&visit, &head).map_err(status)? else { return Err(308) };
        for filter in &found.rule().filters {
            match filter {
                Filter::Withhold => return Err(status(Refusal::Withheld)),
                Filter::Guard => return Err(status(Refusal::AddressRefused)),
                Filter::ForwardAuth(_) => return Err(status(Refusal::NotSignedIn)),
                Filter::Respond(status) | Filter::RespondWith { status, .. } | Filter::RedirectTo { status, .. } => {
                    return Err(*status);
                }
                Filter::Redirect(to) => return Err(to.status),
                _ => {}
            }
        }
        let backend = found.rule().backends.first();
        let destination = backend.and_then(|backend| found.route.spec.destinations[backend.destination].as_ref());
        destination.map(|to| (to.host.to_string(), found.is_cacheable(&head.headers))).ok_or(status(Refusal::NoBackend))
    }
}
