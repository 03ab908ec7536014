//! The names that every scenario uses. They are few, so that Tunnels contend for them.

use serde_json::{Value, json};

pub const NAMESPACES: [&str; 2] = ["red", "blue"];
/// `api` answers for `/api`, and the others for `/`. `tls` needs the namespace's Secret `ca`.
///
/// The last two are a Gateway's, and are in the other namespace. A grant lets a route reach `lent`. The route that
/// leads to `guest` is in the other namespace too.
pub const SERVICES: [&str; 5] = ["web", "api", "tls", "lent", "guest"];
/// The operator's `domains`, beside the base domain `example.com`.
pub const DOMAINS: &str = r#"[{"name":"example.org"},{"name":"apps.example.com","namespaces":["red","blue"]}]"#;
/// The operator's `handOver`, and the address that it names.
pub const HAND_OVER: &str = r#"[{"pointingAt":"192.0.2.7","namespaces":["red"]}]"#;
pub const OLD_ADDRESS: &str = "192.0.2.7";
pub const HOSTS: [&str; 10] = [
    "a.example.com",
    "b.example.com",
    "c.example.com",
    "d.example.com",
    "e.example.com",
    "f.example.com",
    "a.example.org",
    "b.example.org",
    // The last two are red's and blue's alone.
    "*.apps.example.com",
    "shop.apps.example.com",
];
/// Those that a Gateway may have for the other namespace. No record at one of them is handed over.
pub const TEAM_HOSTS: [&str; 3] = ["d.example.com", "e.example.com", "f.example.com"];
/// The name of each Access application that is not the operator's.
pub const FOREIGN_APP: &str = "theirs";
pub const ONE: &str = "one@example.com";
pub const TWO: &str = "two@example.com";
/// Tunnels for each owner.
pub const QUOTA: usize = 2;
pub const LEASE_SECONDS: u64 = 10;

pub fn other_namespace(namespace: &str) -> &'static str {
    NAMESPACES[usize::from(namespace == NAMESPACES[0])]
}

/// Where a namespace's Service of that name is, and also whose a Service in that namespace is.
pub fn home(namespace: &'static str, service: &str) -> &'static str {
    if matches!(service, "lent" | "guest") { other_namespace(namespace) } else { namespace }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub namespace: &'static str,
    pub name: &'static str,
}

impl Name {
    /// Its Tunnel is made from Ingresses.
    pub fn is_ingress(self) -> bool {
        self.name == "ingress"
    }

    pub fn is_gateway(self) -> bool {
        self.is_generated() && !self.is_ingress()
    }

    /// The Tunnels that the operator makes in a namespace: for its Ingresses, and for its Gateway `edge`.
    pub fn generated(namespace: &'static str) -> [Self; 2] {
        ["ingress", "gateway-edge"].map(|name| Self { namespace, name })
    }

    pub fn is_generated(self) -> bool {
        Self::generated(self.namespace).contains(&self)
    }

    /// Of the objects that its Tunnel is made from.
    pub fn kinds(self) -> &'static [&'static str] {
        if self.is_ingress() { &["Ingress"] } else { &["Gateway", "HTTPRoute"] }
    }
}

/// Who may pass.
pub type Login = &'static [&'static str];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spec {
    pub sites: Vec<Site>,
    pub login: Option<Login>,
    /// Whether its hostnames are to share one application, if it has a login.
    pub shares: bool,
    /// Whether `/hooks` is to be exempt, if it has a login.
    pub exempts: bool,
    pub owner: Option<&'static str>,
    /// It then has one site and a lease.
    pub is_local: bool,
}

/// What a Tunnel serves at one hostname.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Site {
    pub host: &'static str,
    pub service: &'static str,
    pub has_api: bool,
    pub withholds_admin: bool,
    /// Whether its Ingress or HTTPRoute has a restriction that the operator cannot enforce.
    pub is_closed: bool,
    /// Whether the namespace that lacks the hostname has a copy of its HTTPRoute.
    pub has_rival: bool,
}

impl Site {
    pub fn at(host: &'static str) -> Self {
        Self { host, service: "web", has_api: false, withholds_admin: false, is_closed: false, has_rival: false }
    }
}

impl Spec {
    pub fn of(hosts: &[&'static str]) -> Self {
        Self { sites: hosts.iter().copied().map(Site::at).collect(), ..Self::default() }
    }

    pub fn site(&self, host: &str) -> Option<&Site> {
        self.sites.iter().find(|site| site.host == host)
    }

    pub fn has_shared_login(&self) -> bool {
        self.shares && self.login.is_some()
    }

    pub fn has_exemption(&self) -> bool {
        self.exempts && self.login.is_some()
    }

    pub fn uses(&self, service: &str) -> bool {
        !self.is_local && self.sites.iter().any(|site| site.service == service || (site.has_api && service == "api"))
    }

    /// The Service that should answer, or `local`.
    pub fn backend(&self, probe: &Probe) -> Option<&'static str> {
        let site = self.site(probe.host).filter(|site| !site.is_closed)?;
        Some(match site.has_api && probe.path.starts_with("/api/") {
            _ if self.is_local => "local",
            true => "api",
            false => site.service,
        })
    }

    /// The Tunnel's spec.
    pub fn to_json(&self) -> Value {
        let named = |site: &Site| match site.host.strip_suffix(".example.com").filter(|slug| !slug.contains('.')) {
            Some(slug) => json!({"slug": slug}),
            None => json!({"hostname": site.host}),
        };
        let route = |site: &Site, path: &str, service: &str| {
            let mut route = named(site);
            (route["path"], route["service"]) = (json!(path), json!({"name": service}));
            if service == "tls" {
                route["service"]["scheme"] = json!("https");
                route["origin"] = json!({"serverName": "tls.internal", "caSecret": {"name": "ca"}});
            }
            route
        };
        let mut spec = self.sites.first().filter(|_| self.is_local).map_or(json!({}), named);
        if self.is_local {
            (spec["local"], spec["lease"]) =
                (json!({"port": 3000, "ownRules": true}), json!({"timeoutSeconds": LEASE_SECONDS}));
        } else {
            let of_site =
                |site| [Some(route(site, "/", site.service)), site.has_api.then(|| route(site, "/api", "api"))];
            spec["routes"] = self.sites.iter().flat_map(of_site).flatten().collect();
            let withholding = self.sites.iter().filter(|site| site.withholds_admin);
            spec["withheld"] = withholding.map(|site| json!({"hostname": site.host, "path": "/admin"})).collect();
        }
        self.login.inspect(|emails| spec["access"] = json!({"emails": emails, "shared": self.shares}));
        if self.has_exemption() {
            spec["access"]["exempt"] = json!([{"path": "/hooks"}]);
        }
        self.owner.inspect(|owner| spec["owner"] = json!(owner));
        spec
    }
}

/// A request that an imagined or a real visitor makes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probe {
    /// As a Tunnel names it.
    pub host: &'static str,
    pub path: &'static str,
    /// Who has logged in.
    pub who: Option<&'static str>,
}

impl Probe {
    /// As the visitor types it.
    pub fn hostname(&self) -> &'static str {
        if self.host.starts_with('*') { "any.apps.example.com" } else { self.host }
    }

    pub fn is_for_hooks(&self) -> bool {
        self.path.starts_with("/hooks/")
    }

    /// Whether it spells `/admin` in a roundabout way, and so need never be served.
    pub fn is_sly(&self) -> bool {
        self.path.ends_with("dmin")
    }
}

/// Always the same, in the same order.
pub fn probes() -> Vec<Probe> {
    let requests = [
        ("/", None),
        ("/", Some(ONE)),
        ("/", Some(TWO)),
        ("/api/x", Some(ONE)),
        ("/hooks/x", None),
        ("//Admin", Some(ONE)),
        ("/api/..;/admin", Some(ONE)),
    ];
    HOSTS.into_iter().flat_map(|host| requests.map(|(path, who)| Probe { host, path, who })).collect()
}

/// The namespace and the Service that answered.
pub type Backend = (&'static str, &'static str);
