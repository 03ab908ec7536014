//! The annotation that asks for a login.

use std::sync::Arc;

use serde::Deserialize;

use crate::{
    annotations::{Annotations, Class, OURS, classify},
    resource::{Access, Hostname, annotation},
};

const MAX_BYTES: usize = 8 << 10;

#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    /// A digest of the people who may pass, and those people.
    Wanted(Arc<str>, Arc<Access>),
    /// Why the annotation cannot be read. It may have been meant to keep someone out, so it keeps everyone out.
    Unreadable(Arc<str>),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Written {
    emails: Vec<String>,
    email_domains: Vec<String>,
    service_tokens: Vec<String>,
}

impl Login {
    /// An unknown annotation in our domain may be a misspelt login, and so counts as an unreadable one.
    pub fn asked_by(annotations: &Annotations) -> Option<Self> {
        let is_unknown =
            |(key, value): &(&String, &String)| key.starts_with(OURS) && classify(key, value) == Class::Unknown;
        if let Some((key, _)) = annotations.iter().find(is_unknown) {
            let (access, connector) = (annotation::ACCESS, annotation::CONNECTOR);
            let why = format!("annotation {key} is not known; a login is {access}, and pod settings are {connector}");
            return Some(Self::Unreadable(why.into()));
        }
        annotations.get(annotation::ACCESS).map(|text| Self::read(text))
    }

    pub fn read(text: &str) -> Self {
        match parse(text) {
            Ok(access) => Self::of(&access),
            Err(why) => Self::Unreadable(format!("annotation {} cannot be read: {why}", annotation::ACCESS).into()),
        }
    }

    pub fn of(access: &Access) -> Self {
        let tidy = |list: &[String]| {
            let mut list: Vec<String> =
                list.iter().map(|it| it.trim().trim_start_matches('@').to_lowercase()).collect();
            list.sort();
            list.dedup();
            list
        };
        let [emails, email_domains, service_tokens] =
            [&access.emails, &access.email_domains, &access.service_tokens].map(|list| tidy(list));
        let access = Access { emails, email_domains, service_tokens, ..Access::default() };
        Self::Wanted(access.hash().into(), access.into())
    }

    pub fn id(&self) -> Arc<str> {
        match self {
            Self::Wanted(id, _) => id.clone(),
            Self::Unreadable(_) => "unreadable".into(),
        }
    }

    pub fn access(&self) -> Option<&Access> {
        if let Self::Wanted(_, access) = self { Some(access) } else { None }
    }

    /// Whether everyone who passes this login would pass `wider` too.
    pub fn is_within(&self, wider: &Self) -> bool {
        self.access().zip(wider.access()).is_some_and(|(own, wider)| {
            let has_domain = |email: &str| {
                email.rsplit_once('@').is_some_and(|(_, at)| wider.email_domains.iter().any(|it| it == at))
            };
            own.emails.iter().all(|email| wider.emails.contains(email) || has_domain(email))
                && own.email_domains.iter().all(|domain| wider.email_domains.contains(domain))
                && own.service_tokens.iter().all(|token| wider.service_tokens.contains(token))
        })
    }
}

fn parse(text: &str) -> Result<Access, String> {
    const FORM: &str = "write it as {emails: [dev@example.com], emailDomains: [example.com], serviceTokens: [ID]}";
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    let value: serde_json::Value =
        serde_saphyr::from_str(text).map_err(|_| format!("it is not YAML or JSON; {FORM}"))?;
    let Written { emails, email_domains, service_tokens } =
        serde_json::from_value(value).map_err(|error| format!("{error}; {FORM}"))?;
    let is_domain = |text: &str| text.parse::<Hostname>().is_ok_and(|name| !name.is_wildcard());
    let is_email = |text: &str| {
        text.split_once('@')
            .is_some_and(|(who, at)| !who.is_empty() && !who.contains(char::is_whitespace) && is_domain(at))
    };
    let wrong = |list: &[String], is_sound: &dyn Fn(&str) -> bool, what: &str| {
        list.iter().find(|it| !is_sound(it.trim())).map(|it| format!("{it:?} is not {what}"))
    };
    let fault = wrong(&emails, &is_email, "one email address")
        .or_else(|| wrong(&email_domains, &|it| is_domain(it.trim_start_matches('@')), "one domain"))
        .or_else(|| {
            wrong(&service_tokens, &|it| it.len() == 36 && uuid::Uuid::try_parse(it).is_ok(), "a service token's id")
        });
    let access = Access { emails, email_domains, service_tokens, ..Access::default() };
    match fault {
        Some(fault) => Err(fault),
        None if access == Access::default() => Err(format!("it would let no one in; {FORM}")),
        None => Ok(access),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(key: &str, value: &str) -> Login {
        Login::asked_by(&[(key.into(), value.into())].into()).unwrap()
    }

    #[test]
    fn the_same_people_are_the_same_login_in_every_form() {
        let clean = read(annotation::ACCESS, r#"{"emails": ["a@example.com", "b@example.com"]}"#);
        assert!(clean.access().is_some());
        for text in ["{emails: [B@Example.com, a@example.com]}", "emails:\r\n- a@example.com\r\n- b@example.com\r\n"] {
            assert_eq!(read(annotation::ACCESS, text), clean, "{text}");
        }
        assert!(clean.is_within(&read(annotation::ACCESS, "emailDomains: ['@example.com']")));
        assert!(!clean.is_within(&read(annotation::ACCESS, "emails: [a@example.com]")));
    }

    #[test]
    fn our_annotations_that_restrict_no_one_ask_for_no_login() {
        for key in [annotation::CONNECTOR, annotation::IGNORE_ANNOTATIONS, "tunnel-operator.dev/router"] {
            assert_eq!(Login::asked_by(&[(key.into(), "{}".into())].into()), None, "{key}");
        }
    }

    #[test]
    fn a_mistake_keeps_everyone_out_and_names_its_cause() {
        for (key, value, cause) in [
            ("tunnel-operator.dev/acess", "emails: [a@example.com]", "acess is not known"),
            (annotation::ACCESS, "email: [a@example.com]", "unknown field `email`"),
            (annotation::ACCESS, "a@example.com", "write it as"),
            (annotation::ACCESS, "emails: [example.com]", "not one email address"),
            (annotation::ACCESS, "{}", "no one in"),
            (annotation::ACCESS, "", "write it as"),
        ] {
            assert!(
                matches!(read(key, value), Login::Unreadable(why) if why.contains(cause)),
                "{value}: {:?}",
                read(key, value)
            );
        }
    }
}
