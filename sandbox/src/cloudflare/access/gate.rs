//! Decides whether a visitor passes.

use serde::{Deserialize, Serialize};

use super::Access;
use crate::{App, Criterion, Decision, Policy};

/// Where a visitor is going, and what they show. What they lack is empty.
#[derive(Deserialize)]
pub struct Visitor {
    hostname: String,
    path: String,
    email: String,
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
    pub fn judge(&self, visitor: Visitor) -> Verdict {
        let (hostname, email) = (visitor.hostname.to_lowercase(), visitor.email.to_lowercase());
        let covering = self.apps.iter().filter(|app| covers(app, &hostname, &visitor.path));
        let Some(app) = covering.max_by_key(|app| (!app.domain.starts_with('*'), app.domain.len())) else {
            return Verdict::Open;
        };
        let mut tokens = self.service_tokens.iter();
        let token =
            tokens.find(|token| token.client_id == visitor.client_id && token.client_secret == visitor.client_secret);
        let meets = |criterion: &Criterion| match criterion {
            Criterion::Everyone {} => true,
            Criterion::Email { email: wanted } => email.eq_ignore_ascii_case(wanted),
            Criterion::EmailDomain { domain } => {
                email.rsplit_once('@').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain))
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
        match decision {
            Some(Decision::Bypass) => Verdict::Open,
            Some(Decision::NonIdentity) => admit(Identity::CommonName(visitor.client_id)),
            _ if email.is_empty() && app.policies.iter().any(|policy| policy.decision == Decision::Allow) => {
                Verdict::LogIn
            }
            Some(Decision::Allow) => admit(Identity::Email(email)),
            Some(Decision::Deny) | None => Verdict::Refuse,
        }
    }
}

/// Unlike a wildcard in DNS, an application's stands for one label only.
fn covers(app: &App, hostname: &str, path: &str) -> bool {
    let (pattern, prefix) = app.domain.split_at(app.domain.find('/').unwrap_or(app.domain.len()));
    let fits = match pattern.strip_prefix("*.") {
        Some(parent) => hostname.split_once('.').is_some_and(|(_, rest)| rest == parent),
        None => pattern == hostname,
    };
    fits && path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
