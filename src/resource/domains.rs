//! Where hostnames may be, and for which namespaces.

use super::{DomainLogin, Hostname, Problem, Reason};

/// A domain and everything below it.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    pub name: Hostname,
    /// Who may use it. Absent: every namespace.
    pub namespaces: Option<Vec<String>>,
    /// Whose Gateways may have a wildcard here, though others use names below it.
    pub gateways: Vec<String>,
    /// Absent: that of the nearest entry above, or the rules of the whole install.
    pub login: Option<DomainLogin>,
}

impl Domain {
    fn admits(&self, namespace: &str) -> bool {
        self.namespaces.as_ref().is_none_or(|names| names.iter().any(|name| name == namespace))
    }
}

/// The admin's rules. The most specific entry decides; names below the base domain that no entry
/// covers are open to all.
#[derive(Clone, Debug)]
pub struct Domains {
    pub base: Hostname,
    pub entries: Vec<Domain>,
    /// Where people log in. That one name is for the operator's own namespace, whatever the entries say.
    pub login: Option<LoginHostname>,
}

#[derive(Clone, Debug)]
pub struct LoginHostname {
    pub name: Hostname,
    pub namespace: String,
}

impl Domains {
    pub fn names(&self) -> impl Iterator<Item = &Hostname> {
        std::iter::once(&self.base).chain(self.entries.iter().map(|entry| &entry.name))
    }

    /// For a Gateway in that namespace.
    pub fn check_for_gateway(&self, hostname: &Hostname, namespace: &str) -> Result<(), Problem> {
        let is_trusted = |entry: &Domain| hostname.is_wildcard() && entry.gateways.iter().any(|it| it == namespace);
        match self.check(hostname, namespace) {
            Err(_) if self.deciding(hostname).is_some_and(is_trusted) => Ok(()),
            Err(problem) if let Some(root) = hostname.parent().filter(|_| hostname.is_wildcard()) => {
                let remedy =
                    format!("for a Gateway, the admin can add {{name: {root}, gateways: [{namespace}]}} to domains");
                Err(Problem::new(problem.reason, format!("{problem}; {remedy}")))
            }
            verdict => verdict,
        }
    }

    /// Whether an entry for this very name lists both namespaces.
    pub fn is_shared(&self, hostname: &Hostname, namespaces: [&str; 2]) -> bool {
        let entry = self.deciding(hostname).filter(|entry| entry.name == *hostname && entry.namespaces.is_some());
        entry.is_some_and(|entry| namespaces.iter().all(|namespace| entry.admits(namespace)))
    }

    fn deciding(&self, hostname: &Hostname) -> Option<&Domain> {
        // An entry that only sets a login leaves it to the entries above who may use its names.
        let is_for_login =
            |entry: &Domain| entry.login.is_some() && entry.namespaces.is_none() && entry.gateways.is_empty();
        let is_nested = |entry: &Domain| {
            self.entries.iter().any(|above| above.name != entry.name && entry.name.is_within(&above.name))
        };
        let covering = self
            .entries
            .iter()
            .filter(|entry| hostname.is_within(&entry.name) && !(is_for_login(entry) && is_nested(entry)));
        covering.max_by_key(|entry| entry.name.as_str().len())
    }

    pub fn check(&self, hostname: &Hostname, namespace: &str) -> Result<(), Problem> {
        let refuse = |why: String| Err(Problem::new(Reason::HostnameNotAllowed, format!("{hostname} {why}")));
        if let Some(login) = self.login.as_ref().filter(|login| login.name == *hostname) {
            return if login.namespace == namespace { Ok(()) } else { refuse("is where people log in".into()) };
        }
        // An entry that is there for its gateways or its login does not open the base domain itself.
        let has_other_purpose =
            |entry: &&Domain| entry.namespaces.is_none() && (!entry.gateways.is_empty() || entry.login.is_some());
        let deciding = self.deciding(hostname).filter(|entry| *hostname != self.base || !has_other_purpose(entry));
        match deciding {
            Some(entry) if !entry.admits(namespace) => {
                return refuse(format!("is in {}, which is not open to namespace {namespace}", entry.name));
            }
            None if !hostname.is_within(&self.base) || *hostname == self.base => {
                return refuse(format!(
                    "is not in an allowed domain; use a name below {}, or ask the admin to add it to the operator's domains",
                    self.base
                ));
            }
            _ => {}
        }
        let Some(root) = hostname.parent().filter(|_| hostname.is_wildcard()) else {
            return Ok(());
        };
        if deciding.is_none_or(|entry| entry.namespaces.is_none()) {
            return refuse(format!("is a wildcard, which needs a domain reserved to namespace {namespace}"));
        }
        // A wildcard answers for every name below it that has no record, reserved ones too.
        match self.entries.iter().find(|entry| entry.name.is_within(&root) && !entry.admits(namespace)) {
            Some(entry) => refuse(format!("would cover {}, which is not open to namespace {namespace}", entry.name)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(hostname: &str, namespace: &str) -> bool {
        let entry = |name: &str, namespaces: Option<&[&str]>| Domain {
            name: name.parse().unwrap(),
            namespaces: namespaces.map(|names| names.iter().map(|name| name.to_string()).collect()),
            gateways: Vec::new(),
            login: None,
        };
        let domains = Domains {
            base: "example.com".parse().unwrap(),
            entries: vec![
                entry("pay.shop.example.com", Some(&["pay"])),
                entry("shop.example.com", Some(&["shop", "pay"])),
                entry("www.example.com", Some(&[])),
                entry("example.org", None),
            ],
            login: Some(LoginHostname { name: "login.example.com".parse().unwrap(), namespace: "system".into() }),
        };
        domains.check(&hostname.parse().unwrap(), namespace).is_ok()
    }

    #[test]
    fn the_login_takes_one_name_and_none_below_it() {
        assert!(allowed("login.example.com", "system") && !allowed("login.example.com", "shop"));
        assert!(allowed("app.login.example.com", "shop"));
    }

    #[test]
    fn the_most_specific_entry_decides() {
        assert!(allowed("app.example.com", "anyone"));
        assert!(allowed("example.org", "anyone"));
        assert!(allowed("a.shop.example.com", "shop"));
        assert!(!allowed("shop.example.com", "anyone"));
        assert!(!allowed("pay.shop.example.com", "shop"));
        assert!(!allowed("www.example.com", "shop"));
        assert!(!allowed("app.example.net", "shop"));
    }

    #[test]
    fn the_base_domain_itself_needs_an_entry() {
        assert!(!allowed("example.com", "anyone"));
    }

    #[test]
    fn an_entry_for_gateways_gives_them_the_wildcard_and_nothing_else() {
        let name = |text: &str| text.parse::<Hostname>().unwrap();
        let entry = Domain { name: name("example.com"), namespaces: None, gateways: vec!["infra".into()], login: None };
        let domains = Domains { base: name("example.com"), entries: vec![entry], login: None };
        assert!(domains.check_for_gateway(&name("*.example.com"), "infra").is_ok());
        assert!(domains.check_for_gateway(&name("*.example.com"), "shop").is_err());
        assert!(domains.check(&name("*.example.com"), "infra").is_err());
        assert!(domains.check(&name("example.com"), "shop").is_err());
    }

    #[test]
    fn an_entry_for_a_login_opens_no_name() {
        let name = |text: &str| text.parse::<Hostname>().unwrap();
        let entry = |text: &str| Domain {
            name: name(text),
            namespaces: None,
            gateways: Vec::new(),
            login: Some(DomainLogin::default()),
        };
        let reserved = Domain { namespaces: Some(vec!["shop".into()]), login: None, ..entry("shop.example.com") };
        let domains = Domains {
            login: None,
            base: name("example.com"),
            entries: vec![entry("example.com"), reserved, entry("www.shop.example.com")],
        };
        assert!(domains.check(&name("www.shop.example.com"), "shop").is_ok());
        assert!(domains.check(&name("www.shop.example.com"), "other").is_err());
        assert!(domains.check(&name("example.com"), "shop").is_err());
    }

    #[test]
    fn a_wildcard_needs_everything_below_it() {
        assert!(allowed("*.shop.example.com", "pay"));
        assert!(!allowed("*.shop.example.com", "shop"));
        assert!(!allowed("*.example.org", "shop"));
        assert!(!allowed("*.app.example.com", "shop"));
    }
}
