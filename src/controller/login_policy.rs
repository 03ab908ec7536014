//! The admin's rules for logins: those of the whole install, and those of a `domains` entry, which outrank them.

use std::collections::BTreeMap;

use super::config::Config;
use crate::resource::{Access, DomainLogin, Hostname, Problem, Reason, Tunnel};

/// The admin's rules at one hostname.
#[derive(Clone, Copy)]
pub struct LoginPolicy<'a> {
    /// None for the rules of the whole install.
    pub domain: Option<&'a Hostname>,
    /// The login of a hostname that has none of its own.
    pub default: Option<&'a Access>,
    /// A hostname's own login may let in no one else.
    pub limit: Option<&'a Access>,
    pub requires_login: bool,
    pub allows_exempt: bool,
}

impl LoginPolicy<'_> {
    pub fn may_be_public(&self) -> bool {
        self.default.is_none() && !self.requires_login
    }

    /// Whether a domain's entry says so, whatever the rest of the install has.
    pub fn is_declared_public(&self) -> bool {
        self.domain.is_some() && self.may_be_public()
    }

    /// Why a hostname may not be served with `own`, its login before the admin's default.
    pub fn objection(&self, name: &Hostname, own: Option<&Access>) -> Option<Problem> {
        match (own, self.limit) {
            (None, _) if self.requires_login && self.default.is_none() => Some(Problem::login_required(name)),
            (Some(own), Some(limit)) if !own.is_within(limit) => {
                let guests = limit.guests().collect::<Vec<String>>().join(", ");
                let message = format!("the login of {name} may only narrow the one that the admin requires: {guests}");
                Some(Problem::new(Reason::AccessRequired, message))
            }
            _ => None,
        }
    }

    /// Why no path of a hostname may be exempt.
    pub fn exemption_refusal(&self, name: &Hostname) -> Option<&'static str> {
        match self.domain {
            _ if name.is_wildcard() => Some("under a wildcard it would open that path at other people's hostnames too"),
            _ if self.allows_exempt => None,
            Some(_) => Some("the admin's login for its domain has no allowExempt"),
            None if self.requires_login => Some("the admin requires a login in front of every Tunnel"),
            None => Some("the admin gives every Tunnel a login"),
        }
    }
}

impl Config {
    pub fn login_policy(&self, name: &Hostname) -> LoginPolicy<'_> {
        let policy = self.written_login_policy(name);
        if self.settings.login.hostname.as_ref() == Some(name) {
            // The admin has said who passes there, and the CLI's calls carry no Access token.
            return LoginPolicy { limit: None, allows_exempt: true, ..policy };
        }
        policy
    }

    fn written_login_policy(&self, name: &Hostname) -> LoginPolicy<'_> {
        let covering = self.domain_logins.iter().filter(|(domain, _)| name.is_within(domain));
        let Some((domain, login)) = covering.max_by_key(|(domain, _)| domain.as_str().len()) else {
            let (default, requires_login) = (self.settings.default_access(), self.settings.require_access);
            let allows_exempt = default.is_none() && !requires_login;
            return LoginPolicy { domain: None, default, limit: None, requires_login, allows_exempt };
        };
        LoginPolicy {
            domain: Some(domain),
            default: login.access(),
            limit: login.required.as_ref(),
            requires_login: login.required.is_some(),
            allows_exempt: login.allow_exempt,
        }
    }

    /// The login of one of a Tunnel's hostnames.
    pub fn access_at<'a>(&'a self, tunnel: &'a Tunnel, name: &Hostname) -> Option<&'a Access> {
        own_access(tunnel, name).or_else(|| self.login_policy(name).default)
    }

    pub fn login_objection(&self, tunnel: &Tunnel, name: &Hostname) -> Option<Problem> {
        // Only a router can keep a wildcard from answering for a domain below it.
        let covered = self.protected_domains().find(|domain| name.is_wildcard() && name.covers(domain));
        match covered.filter(|_| tunnel.spec.local.is_some()) {
            Some(domain) => {
                let message = format!("{name} would cover {domain}, which has a login of the admin's: name one host");
                Some(Problem::new(Reason::AccessRequired, message))
            }
            None => self.login_policy(name).objection(name, own_access(tunnel, name)),
        }
    }

    pub fn protected_domains(&self) -> impl Iterator<Item = &Hostname> {
        self.domain_logins.iter().filter(|(_, login)| login.access().is_some()).map(|(domain, _)| domain)
    }

    /// Whether any hostname of the Tunnel has a login.
    pub fn has_login(&self, tunnel: &Tunnel) -> bool {
        self.asked_hostnames(tunnel).any(|name| self.access_at(tunnel, &name).is_some())
    }

    /// The domains' rules that decide on some hostname of the Tunnel.
    pub fn domain_logins_of(&self, tunnel: &Tunnel) -> BTreeMap<Hostname, DomainLogin> {
        if self.domain_logins.is_empty() {
            return BTreeMap::new();
        }
        let domains = self.asked_hostnames(tunnel).filter_map(|name| self.login_policy(&name).domain);
        domains.filter_map(|domain| Some((domain.clone(), self.domain_logins.get(domain)?.clone()))).collect()
    }

    /// The paths that a Tunnel asks to exempt at a hostname, with no final slash, each with why it may not.
    pub fn exemptions<'a>(&self, tunnel: &'a Tunnel, name: &Hostname) -> Vec<(&'a str, Option<&'static str>)> {
        let (refusal, entry) = (self.login_policy(name).exemption_refusal(name), tunnel.spec.routed(name));
        let own_login =
            entry.and_then(|entry| entry.access.as_ref()).map(|_| "its Ingress gives that hostname a login of its own");
        let of_routes = entry.into_iter().flat_map(|entry| &entry.exempt).map(|path| (path.as_str(), refusal));
        let of_spec = tunnel.spec.access.iter().flat_map(|access| &access.exempt);
        let of_spec = of_spec.filter(|exemption| exemption.hostname.as_ref().is_none_or(|only| only == name));
        let mut all: Vec<(&str, Option<&str>)> = of_routes.collect();
        for path in of_spec.map(|exemption| exemption.path.trim_end_matches('/')) {
            if all.iter().all(|(earlier, _)| *earlier != path) {
                all.push((path, refusal.or(own_login)));
            }
        }
        all
    }

    /// The paths of a hostname that need no login.
    pub fn exempt_paths<'a>(&self, tunnel: &'a Tunnel, name: &Hostname) -> Vec<&'a str> {
        let allowed = self.exemptions(tunnel, name).into_iter().filter(|(_, refusal)| refusal.is_none());
        allowed.map(|(path, _)| path).collect()
    }
}

/// A router's hostnames may each have their own.
fn own_access<'a>(tunnel: &'a Tunnel, name: &Hostname) -> Option<&'a Access> {
    tunnel.spec.routed(name).and_then(|entry| entry.access.as_ref()).or(tunnel.spec.access.as_ref())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::controller::Settings;

    const DOMAINS: &str = "--domains=[
        {name: open.example.com, login: public},
        {name: corp.example.com, login: {required: {emailDomains: [example.com], groups: [Staff]}}},
        {name: hooks.corp.example.com, login: {default: {groups: [Ops]}, allowExempt: true}},
        {name: team.corp.example.com, namespaces: [shop]}]";

    fn config() -> Config {
        let settings = Settings::fixture(&[DOMAINS, "--default-access={emails: [all@example.com]}"]);
        Config::new(settings, "example.com".parse().unwrap(), "test".parse().unwrap(), "system".into())
    }

    fn tunnel(hostname: &str, access: Value) -> (Tunnel, Hostname) {
        let spec = json!({"hostname": hostname, "local": {"port": 1}, "access": access});
        (Tunnel::fixture("shop", "web", spec), Hostname::verbatim(hostname))
    }

    #[test]
    fn the_nearest_entry_with_a_login_decides() {
        for (hostname, guests) in [
            ("a.example.com", "all@example.com"),
            ("a.open.example.com", ""),
            ("a.team.corp.example.com", "anyone @example.com, group Staff"),
            ("hooks.corp.example.com", "group Ops"),
        ] {
            let (config, (tunnel, name)) = (config(), tunnel(hostname, Value::Null));
            let found: Vec<String> = config.access_at(&tunnel, &name).into_iter().flat_map(Access::guests).collect();
            assert_eq!((found.join(", ").as_str(), config.has_login(&tunnel)), (guests, !guests.is_empty()));
        }
    }

    #[test]
    fn a_required_login_can_only_be_narrowed() {
        let is_refused = |hostname: &str, access: Value| {
            let (tunnel, name) = tunnel(hostname, access);
            config().login_objection(&tunnel, &name).is_some()
        };
        assert!(!is_refused("a.corp.example.com", json!({"emails": ["Dev@Example.com"], "groups": ["staff"]})));
        for wider in
            [json!({"emailDomains": ["gmail.com"]}), json!({"groups": ["Ops"]}), json!({"serviceTokens": ["1"]})]
        {
            assert!(is_refused("a.corp.example.com", wider.clone()), "{wider}");
            assert!(!is_refused("hooks.corp.example.com", wider.clone()), "{wider}");
        }
        assert!(is_refused("*.example.com", Value::Null) && !is_refused("*.team.corp.example.com", Value::Null));
    }

    #[test]
    fn a_path_is_exempt_only_where_the_admin_allows_that() {
        let is_exempt = |hostname: &str| {
            let (tunnel, name) = tunnel(hostname, json!({"groups": ["Staff"], "exempt": [{"path": "/hook/"}]}));
            config().exempt_paths(&tunnel, &name) == ["/hook"]
        };
        assert!(is_exempt("hooks.corp.example.com") && is_exempt("a.open.example.com"));
        assert!(!is_exempt("a.corp.example.com") && !is_exempt("a.example.com"));
    }
}
