//! The browser's side of a login: the page, behind Access, on which a person confirms it.
//!
//! Whoever began the login gets the session, and anyone can send a link. So opening the link changes nothing.

use std::{net::IpAddr, sync::Arc};

use axum::{
    Extension,
    extract::State,
    http::{
        HeaderMap, StatusCode,
        header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY},
    },
    response::{Html, IntoResponse, Response},
};
use chrono::Utc;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::Deserialize;

use crate::{
    api::{
        Api,
        error::{Code, Error, Result},
        input::Query,
        login::{Attempt, Confirmation, Login, Record, Visitor},
    },
    net::visitor,
};

/// No script, and no frame in which another site could draw a click onto the button.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";
const STYLE: &str = "html{color-scheme:light dark;font:1rem/1.5 system-ui,sans-serif}\
    body{max-width:34rem;margin:12vh auto;padding:0 1rem;overflow-wrap:anywhere}\
    [role=alert]{border-left:.25rem solid #d33;padding-left:.75rem}button{font:inherit;padding:.4rem 1rem}";

#[derive(Deserialize)]
pub struct Link {
    #[serde(default)]
    state: String,
    #[serde(default)]
    confirmation: String,
}

pub async fn show(
    api: State<Arc<Api>>,
    login: Extension<Arc<Login>>,
    headers: HeaderMap,
    link: Query<Link>,
) -> Response {
    page(ask(&api, &login, &headers, &link.0.state).await)
}

pub async fn confirm(
    api: State<Arc<Api>>,
    login: Extension<Arc<Login>>,
    headers: HeaderMap,
    link: Query<Link>,
) -> Response {
    page(begin_session(&api, &login, &headers, &link.0.confirmation).await)
}

async fn ask(api: &Api, login: &Login, headers: &HeaderMap, state: &str) -> Result<Markup> {
    let Visitor { email, .. } = login.visitor(headers).await?;
    let signer = api.keys.signer().await?;
    let attempt: Attempt = signer.verify(state).ok_or_else(stale_link)?;
    if let Some(expected) = attempt.email.as_ref().filter(|expected| **expected != email) {
        return Err(Code::EmailMismatch.because(format!("this login is for {expected}, and you are {email}")));
    }
    let confirmation = Confirmation { challenge: attempt.challenge.clone(), email: email.clone() };
    let confirmation = signer.sign(&confirmation, attempt.expires_at())?;
    let browser = visitor::address(headers);
    let is_elsewhere = attempt.address.map(visitor::subscriber) != browser.map(visitor::subscriber);
    Ok(html! {
        h1 { "Log a terminal in as " (email) "?" }
        p {
            "A terminal at " b { (describe(attempt.address)) } " asked for this "
            ((Utc::now() - attempt.began_at).num_seconds().max(0)) " seconds ago. "
            "Whoever is at that terminal could then publish URLs in your name, and read your tunnels' history."
        }
        @if is_elsewhere {
            p role="alert" { "That is not this browser's address, which is " (describe(browser)) "." }
        }
        p { b { "If someone sent you this link, close this page." } }
        form method="post" action={ (Login::PAGE) "?confirmation=" (confirmation) } {
            p { label { input type="checkbox" required; " I ran the login command myself, just now" } }
            button { "Log the terminal in" }
        }
    })
}

async fn begin_session(api: &Api, login: &Login, headers: &HeaderMap, confirmation: &str) -> Result<Markup> {
    let Visitor { email, login_tunnel } = login.visitor(headers).await?;
    let confirmation: Confirmation = api.keys.signer().await?.verify(confirmation).ok_or_else(stale_link)?;
    if confirmation.email != email {
        return Err(Code::EmailMismatch.because("this confirmation was made for someone else"));
    }
    let name = login.sessions.name_for(&confirmation.challenge);
    let record = Record::new(email, confirmation.challenge, &login.settings, Utc::now());
    if record.check(&login.settings, Utc::now()).is_err() {
        return Err(Code::EmailNotAllowed.because(format!("{} may not log in here", record.email)));
    }
    login.sessions.create(name, &record, &login_tunnel).await?;
    tracing::info!(email = record.email, "a person has logged in");
    Ok(html! {
        h1 { "You are logged in as " (record.email) }
        p { "Close this page, and go back to your terminal." }
    })
}

fn stale_link() -> Error {
    Code::InvalidState.because("this link is incomplete or has expired: run the login command again")
}

fn describe(address: Option<IpAddr>) -> String {
    address.map_or("an unknown address".into(), |address| address.to_string())
}

fn page(content: Result<Markup>) -> Response {
    let (status, content) = match content {
        Ok(content) => (StatusCode::OK, content),
        Err(error) => (error.status(), html! { h1 { "Cannot log in" } p role="alert" { (error.message()) } }),
    };
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Log in to tunnel-operator" }
                style { (PreEscaped(STYLE)) }
            }
            body { (content) }
        }
    };
    let headers = [(CONTENT_SECURITY_POLICY, POLICY), (REFERRER_POLICY, "same-origin")];
    (status, headers, Html(document.into_string())).into_response()
}
