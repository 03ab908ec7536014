//! The annotation that asks for a login.

use std::sync::Arc;

use serde::Deserialize;

use crate::{
    annotations::{Annotations, Class, OURS, classify},
    resource::{Access, Exemption, Hostname, annotation},
};

const MAX_BYTES: usize = 8 << 10;

#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    /// A digest of the people who may pass, and those people.
    Wanted(Arc<str>, Arc<Access>),
    /// Why the annotation cannot be read. It may have been meant to keep someone out, so it keeps everyone out.
    Unreadable(Arc<str>),
}

/// What the annotation asks for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AccessAnnotation {
    /// None if the annotation is absent, or only exempts paths.
    pub login: Option<Login>,
    pub exempt: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Written {
    emails: Vec<String>,
    email_domains: Vec<String>,
    groups: Vec<String>,
    identity_provider_groups: Vec<String>,
    service_tokens: Vec<String>,
    exempt: Vec<WrittenPath>,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "each entry of exempt is a path, such as /webhook")]
enum WrittenPath {
    Bare(String),
    /// As in a Tunnel's spec.
    Field {
        path: String,
    },
}

impl AccessAnnotation {
    /// An unknown annotation in our domain may be a misspelt login, and so counts as an unreadable one.
    pub fn among(annotations: &Annotations) -> Self {
        let is_unknown =
            |(key, value): &(&String, &String)| key.starts_with(OURS) && classify(key, value) == Class::Unknown;
        if let Some((key, _)) = annotations.iter().find(is_unknown) {
            let (access, connector) = (annotation::ACCESS, annotation::CONNECTOR);
            return Self::unreadable(format!(
                "annotation {key} is not known; a login is {access}, and pod settings are {connector}"
            ));
        }
        annotations.get(annotation::ACCESS).map(|text| Self::read(text)).unwrap_or_default()
    }

    pub fn read(text: &str) -> Self {
        parse(text)
            .unwrap_or_else(|why| Self::unreadable(format!("annotation {} cannot be read: {why}", annotation::ACCESS)))
    }

    pub fn unreadable(why: String) -> Self {
        Self { login: Some(Login::Unreadable(why.into())), exempt: Vec::new() }
    }
}

impl Login {
    pub fn of(access: &Access) -> Self {
        let access = access.normalized();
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
        self.access().zip(wider.access()).is_some_and(|(own, wider)| own.is_within(wider))
    }
}

fn parse(text: &str) -> Result<AccessAnnotation, String> {
    const FORM: &str = "write it as {emails: [dev@example.com], emailDomains: [example.com], groups: [NAME], serviceTokens: [ID], exempt: [/webhook]}";
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    let value: serde_json::Value =
        serde_saphyr::from_str(text).map_err(|_| format!("it is not YAML or JSON; {FORM}"))?;
    let has_guest_list = Access::KEYS.iter().any(|key| value.get(key).is_some());
    let Written { emails, email_domains, groups, identity_provider_groups, service_tokens, exempt } =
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
        .or_else(|| wrong(&groups, &|it| !it.is_empty(), "a group's name or id"))
        .or_else(|| wrong(&identity_provider_groups, &|it| it.trim_matches('/').contains('/'), "PROVIDER/GROUP"))
        .or_else(|| {
            wrong(&service_tokens, &|it| it.len() == 36 && uuid::Uuid::try_parse(it).is_ok(), "a service token's id")
        });
    let access =
        Access { emails, email_domains, groups, identity_provider_groups, service_tokens, ..Access::default() };
    let exempt: Vec<String> = exempt.into_iter().map(exempt_path).collect::<Result<_, _>>()?;
    match fault {
        Some(fault) => Err(fault),
        None if exempt.len() > Exemption::MAX_PER_LOGIN => {
            Err(format!("it may exempt {} paths", Exemption::MAX_PER_LOGIN))
        }
        None if access.names_anyone() => Ok(AccessAnnotation { login: Some(Login::of(&access)), exempt }),
        // An empty list beside the exempt paths was meant as a login.
        None if exempt.is_empty() || has_guest_list => Err(format!("it would let no one in; {FORM}")),
        None => Ok(AccessAnnotation { login: None, exempt }),
    }
}

fn exempt_path((WrittenPath::Bare(text) | WrittenPath::Field { path: text }): WrittenPath) -> Result<String, String> {
    match Exemption::tidy_path(&text) {
        Ok(path) if path.is_empty() => Err(format!("{text:?} would exempt everything: give a path such as /webhook")),
        path => path.map_err(|why| format!("{text:?} cannot be exempt: {why}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(key: &str, value: &str) -> Login {
        AccessAnnotation::among(&[(key.into(), value.into())].into()).login.unwrap()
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
            assert_eq!(AccessAnnotation::among(&[(key.into(), "{}".into())].into()).login, None, "{key}");
        }
    }

    #[test]
    fn an_exempt_path_is_read_in_every_form() {
        for text in ["exempt: [/hook]", "exempt: [hook/*]", "exempt: [{path: /hook/}]"] {
            assert_eq!(AccessAnnotation::read(text), AccessAnnotation { login: None, exempt: vec!["/hook".into()] });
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
            (annotation::ACCESS, "{emails: [], exempt: [/hook]}", "no one in"),
            (annotation::ACCESS, "exempt: [/]", "exempt everything"),
            (annotation::ACCESS, "exempt: [/a/../b]", "cannot be exempt"),
            (annotation::ACCESS, "identityProviderGroups: [Ops]", "not PROVIDER/GROUP"),
        ] {
            assert!(
                matches!(read(key, value), Login::Unreadable(why) if why.contains(cause)),
                "{value}: {:?}",
                read(key, value)
            );
        }
    }
}
