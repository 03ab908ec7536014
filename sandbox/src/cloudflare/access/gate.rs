//! Decides whether a visitor passes.

use serde::{Deserialize, Serialize};

use super::{Access, group_id};
use crate::{App, Criterion, Decision, Policy, Settings};

/// Where a visitor is going, and what they show. What they lack is empty.
#[derive(Deserialize)]
pub struct Visitor {
    hostname: String,
    path: String,
    email: String,
    /// The hostname at which they logged in, if it is another.
    logged_in_at: String,
    /// The origin of a CORS preflight, which a browser sends with no cookie.
    preflight_from: String,
    client_id: String,
    client_secret: String,
}

#[derive(Serialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum Verdict {
    /// No application covers the address, or a policy bypasses it. The request gets no token.
    Open,
    Admit {
        aud: String,
        #[serde(flatten)]
        identity: Identity,
    },
    LogIn,
    /// Access itself answers a preflight, and allows it.
    Preflight,
    Refuse,
}

/// Named as the token's claims are.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Identity {
    Email(String),
    CommonName(String),
}

impl Access {
    pub fn judge(&mut self, visitor: Visitor, settings: &Settings) -> Verdict {
        let Some(app) = self.app_at(&visitor.hostname, &visitor.path) else {
            return if settings.denies_unmatched { Verdict::Refuse } else { Verdict::Open };
        };
        // A login sets a cookie for each hostname of its own application, and for no other.
        let has_cookie = visitor.logged_in_at.is_empty() || self.app_at(&visitor.logged_in_at, "/") == Some(app);
        let email = if has_cookie { visitor.email.to_lowercase() } else { String::new() };
        let mut tokens = self.service_tokens.iter();
        let token =
            tokens.find(|token| token.client_id == visitor.client_id && token.client_secret == visitor.client_secret);
        let groups: Vec<&String> =
            settings.groups.iter().filter(|(_, members)| members.contains(&email)).map(|(name, _)| name).collect();
        let meets = |criterion: &Criterion| match criterion {
            Criterion::Everyone {} => true,
            Criterion::Email { email: wanted } => email.eq_ignore_ascii_case(wanted),
            Criterion::EmailDomain { domain } => {
                email.rsplit_once('@').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain))
            }
            Criterion::Group { id } => groups.iter().any(|name| group_id(name) == *id),
            Criterion::Okta { name, identity_provider_id } => {
                groups.contains(&&format!("{identity_provider_id}/{name}"))
            }
            Criterion::ServiceToken { token_id } => token.is_some_and(|token| token.id == *token_id),
            Criterion::AnyValidServiceToken {} => token.is_some(),
        };
        let applies = |policy: &&Policy| {
            policy.include.iter().any(meets) && policy.require.iter().all(meets) && !policy.exclude.iter().any(meets)
        };
        // Policies that need no login are tried first, and of the others the first that applies decides.
        let decisions = app.policies.iter().filter(applies).map(|policy| policy.decision);
        let decision = decisions.min_by_key(|decision| matches!(decision, Decision::Allow | Decision::Deny));
        let admit = |identity| Verdict::Admit { aud: app.aud.clone(), identity };
        let session = (app.id.clone(), email.clone());
        let verdict = match decision {
            Some(Decision::Bypass) => Verdict::Open,
            _ if !visitor.preflight_from.is_empty() => preflight(app, &visitor.preflight_from),
            Some(Decision::NonIdentity) => admit(Identity::CommonName(visitor.client_id)),
            _ if email.is_empty() && app.policies.iter().any(|policy| policy.decision == Decision::Allow) => {
                Verdict::LogIn
            }
            // Policies are asked at a login, and not again while its session lasts.
            _ if decision == Some(Decision::Allow) || self.sessions.contains(&session) => admit(Identity::Email(email)),
            _ => Verdict::Refuse,
        };
        if matches!(verdict, Verdict::Admit { identity: Identity::Email(_), .. }) {
            self.sessions.insert(session);
        }
        verdict
    }

    /// The most specific application wins: a path over its host, and a host over a wildcard.
    fn app_at(&self, hostname: &str, path: &str) -> Option<&App> {
        let all = self.apps.iter().flat_map(|app| app.destinations.iter().map(move |uri| (app, uri)));
        let covering = all.filter(|(_, uri)| covers(uri, &hostname.to_lowercase(), path));
        covering.max_by_key(|(_, uri)| (!uri.contains('*'), uri.len())).map(|(app, _)| app)
    }
}

fn preflight(app: &App, origin: &str) -> Verdict {
    let allowed = app.settings.get("cors_headers").and_then(|cors| cors["allowed_origins"].as_array());
    if allowed.into_iter().flatten().any(|allowed| allowed == origin) { Verdict::Preflight } else { Verdict::Refuse }
}

/// Unlike a wildcard in DNS, an application's stays within one label.
fn covers(uri: &str, hostname: &str, path: &str) -> bool {
    let (pattern, prefix) = uri.split_at(uri.find('/').unwrap_or(uri.len()));
    let fits = |(pattern, label): (&str, &str)| match pattern.split_once('*') {
        Some((start, end)) => label.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == label,
    };
    let (patterns, labels) = (pattern.split('.'), hostname.split('.'));
    patterns.clone().count() == labels.clone().count()
        && patterns.zip(labels).all(fits)
        && path.strip_prefix(prefix.trim_end_matches("/*")).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
