//! The admin's `domains` setting: which namespaces may use which hostnames.

use super::{DomainLogin, Hostname, Problem, Reason};

/// One entry of the setting. It covers a domain and every name below it.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    pub name: Hostname,
    /// The namespaces that may use the domain. None allows every namespace.
    pub namespaces: Option<Vec<String>>,
    /// The namespaces whose Gateways may have a wildcard here, even if other namespaces use names below it.
    pub gateways: Vec<String>,
    /// The domain's login rules. None inherits those of the nearest entry above, or else those of the install.
    pub login: Option<DomainLogin>,
}

impl Domain {
    fn admits(&self, namespace: &str) -> bool {
        self.namespaces.as_ref().is_none_or(|names| names.iter().any(|name| name == namespace))
    }

    fn only_sets_login(&self) -> bool {
        self.login.is_some() && self.namespaces.is_none() && self.gateways.is_empty()
    }

    fn only_sets_gateways_or_login(&self) -> bool {
        self.namespaces.is_none() && (!self.gateways.is_empty() || self.login.is_some())
    }
}

/// The admin's rules. The most specific entry decides; names below the base domain that no entry
/// covers are open to all.
#[derive(Clone, Debug)]
pub struct Domains {
    pub base: Hostname,
    pub entries: Vec<Domain>,
    /// The hostname where people log in. It is reserved for the operator's own namespace, whatever the entries say.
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

    /// Like [`Self::check`], but also allows a wildcard if its entry lists `namespace` under `gateways`.
    pub fn check_for_gateway(&self, hostname: &Hostname, namespace: &str) -> Result<(), Problem> {
        let Err(problem) = self.check(hostname, namespace) else { return Ok(()) };
        if !hostname.is_wildcard() {
            return Err(problem);
        }
        let lists_namespace = |entry: &Domain| entry.gateways.iter().any(|listed| listed == namespace);
        if self.deciding_entry(hostname).is_some_and(lists_namespace) {
            return Ok(());
        }
        let Some(root) = hostname.parent() else { return Err(problem) };
        let remedy = format!("for a Gateway, the admin can add {{name: {root}, gateways: [{namespace}]}} to domains");
        Err(Problem::new(problem.reason, format!("{problem}; {remedy}")))
    }

    /// Whether an entry for exactly this hostname lists both namespaces.
    pub fn is_shared(&self, hostname: &Hostname, namespaces: [&str; 2]) -> bool {
        let entry = self.deciding_entry(hostname).filter(|entry| entry.name == *hostname && entry.namespaces.is_some());
        entry.is_some_and(|entry| namespaces.iter().all(|namespace| entry.admits(namespace)))
    }

    /// The most specific entry that covers a hostname.
    fn deciding_entry(&self, hostname: &Hostname) -> Option<&Domain> {
        let is_nested = |entry: &Domain| {
            self.entries.iter().any(|above| above.name != entry.name && entry.name.is_within(&above.name))
        };
        // A nested entry that only sets a login does not decide who may use its names. The entries above it do.
        let covering = self
            .entries
            .iter()
            .filter(|entry| hostname.is_within(&entry.name) && !(entry.only_sets_login() && is_nested(entry)));
        covering.max_by_key(|entry| entry.name.as_str().len())
    }

    /// Whether `namespace` may use a hostname, and if not, why.
    pub fn check(&self, hostname: &Hostname, namespace: &str) -> Result<(), Problem> {
        let refuse = |why: String| Err(Problem::new(Reason::HostnameNotAllowed, format!("{hostname} {why}")));
        if let Some(login) = self.login.as_ref().filter(|login| login.name == *hostname) {
            return if login.namespace == namespace { Ok(()) } else { refuse("is where people log in".into()) };
        }
        // An entry that is there for its gateways or its login does not open the base domain itself.
        let deciding_entry = self
            .deciding_entry(hostname)
            .filter(|entry| *hostname != self.base || !entry.only_sets_gateways_or_login());
        match deciding_entry {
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
        if deciding_entry.is_none_or(|entry| entry.namespaces.is_none()) {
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
