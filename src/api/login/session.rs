//! A person's session, and what ends it. No I/O.

use chrono::{DateTime, Utc};
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use super::tokens::{Attempt, SessionId};
use crate::{
    api::error::{self, Code},
    controller::LoginSettings,
    resource::{Access, Ttl, Tunnel, annotation},
    wire::login::Identity,
};

#[derive(Clone)]
pub struct Session {
    pub id: SessionId,
    pub resource_version: Option<String>,
    pub record: Record,
}

/// Stored as JSON, so a new field must be optional.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub email: String,
    /// The groups that could have let the person in, if their address did not. Access does not say which one did.
    groups: Option<Access>,
    pub confirmed_at: DateTime<Utc>,
    /// The greatest age at the time of the login. The refresh token expires then, whatever the admin sets later.
    ends_by: DateTime<Utc>,
    /// The PKCE challenge, until the CLI has taken its tokens.
    pub challenge: Option<String>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Ending {
    #[error("your session has reached its greatest age")]
    Expired,
    #[error("the admin no longer lets you log in")]
    Removed,
}

impl Record {
    /// For a person whom Access has just let in, by the policy in `settings`.
    pub fn new(email: String, challenge: String, settings: &LoginSettings, now: DateTime<Utc>) -> Self {
        let groups = Access { emails: Vec::new(), email_domains: Vec::new(), ..settings.access.clone() };
        let groups = Some(groups).filter(|groups| groups.names_anyone() && !lists(&settings.access, &email));
        let ends_by = now + settings.max_age.duration().unwrap_or_default();
        Self { email, groups, confirmed_at: now, ends_by, challenge: Some(challenge) }
    }

    pub fn exchanged(self) -> Self {
        Self { challenge: None, ..self }
    }

    pub fn expires_at(&self, settings: &LoginSettings) -> DateTime<Utc> {
        let by_age = self.ends_by.min(self.confirmed_at + settings.max_age.duration().unwrap_or_default());
        match self.challenge {
            Some(_) => by_age.min(self.confirmed_at + Attempt::LIFETIME),
            None => by_age,
        }
    }

    pub fn check(&self, settings: &LoginSettings, now: DateTime<Utc>) -> Result<(), Ending> {
        let has_groups = self.groups.as_ref().is_some_and(|groups| groups.is_within(&settings.access));
        if !lists(&settings.access, &self.email) && !has_groups {
            return Err(Ending::Removed);
        }
        if now < self.expires_at(settings) { Ok(()) } else { Err(Ending::Expired) }
    }
}

/// Whether `access` has the address or its domain.
fn lists(access: &Access, email: &str) -> bool {
    Access { emails: vec![email.into()], ..Access::default() }.is_within(access)
}

/// A caller whose session has been checked.
#[derive(Clone)]
pub struct Person {
    pub identity: Identity,
    pub session: SessionId,
}

impl Person {
    /// Makes a new Tunnel end with the session.
    pub fn bind(&self, tunnel: &mut Tunnel, now: DateTime<Utc>) -> error::Result<()> {
        let time_left = (self.identity.expires_at - now).to_std().ok().and_then(Ttl::of);
        let time_left = time_left.ok_or_else(|| Code::InvalidToken.because(Ending::Expired.to_string()))?;
        let own_limit = tunnel.spec.ttl.take().filter(|own| own.duration() < time_left.duration());
        tunnel.spec.ttl = Some(own_limit.unwrap_or(time_left));
        tunnel.annotations_mut().insert(annotation::SESSION.into(), self.session.name.clone());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;
    use crate::controller::Settings;

    fn settings(access: &str) -> LoginSettings {
        Settings::fixture(&[&format!("--login-access={access}"), "--login-max-age=1h"]).login
    }

    fn logged_in(access: &str) -> Record {
        Record::new("dev@example.com".into(), "".into(), &settings(access), Utc::now()).exchanged()
    }

    #[test]
    fn a_session_lasts_only_while_whatever_may_have_admitted_the_person_is_listed() {
        for (at_login, now, lasts) in [
            ("{emails: [Dev@Example.com]}", "{emailDomains: [example.com]}", true),
            ("{emails: [dev@example.com]}", "{emails: [ops@example.com]}", false),
            ("{emailDomains: [example.com]}", "{emailDomains: [sub.example.com, ample.com]}", false),
            ("{emails: [dev@example.com], groups: [Staff]}", "{groups: [Staff]}", false),
            ("{emails: [dev@example.com], groups: [Staff]}", "{emails: [dev@example.com]}", true),
            ("{groups: [Staff]}", "{groups: [Ops, staff]}", true),
            ("{groups: [Staff, Ops]}", "{groups: [Staff]}", false),
            ("{identityProviderGroups: [Okta/Dev]}", "{groups: [Staff]}", false),
            ("{emails: [ops@example.com]}", "{emails: [ops@example.com]}", false),
        ] {
            let expected = if lasts { Ok(()) } else { Err(Ending::Removed) };
            assert_eq!(logged_in(at_login).check(&settings(now), Utc::now()), expected, "{at_login} to {now}");
        }
    }

    #[test]
    fn a_session_ends_at_its_greatest_age_and_sooner_if_no_cli_takes_it() {
        let (access, after) = ("{emails: [dev@example.com]}", |minutes| Utc::now() + TimeDelta::minutes(minutes));
        assert_eq!(logged_in(access).check(&settings(access), after(59)), Ok(()));
        assert_eq!(logged_in(access).check(&settings(access), after(61)), Err(Ending::Expired));
        let raised = Settings::fixture(&[&format!("--login-access={access}"), "--login-max-age=7d"]).login;
        assert_eq!(logged_in(access).check(&raised, after(61)), Err(Ending::Expired));
        let untaken = Record { challenge: Some("".into()), ..logged_in(access) };
        assert_eq!(untaken.check(&settings(access), after(11)), Err(Ending::Expired));
    }
}
