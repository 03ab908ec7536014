//! Which annotations have an effect, and which may keep visitors out. No I/O.

mod known;
#[cfg(test)]
mod patterns;

use std::collections::BTreeMap;

pub use self::known::{ALB, AZURE, NGINX, OURS, STRRL};
use crate::resource::annotation::{ACCESS, CONNECTOR, IGNORE_ANNOTATIONS};

pub type Annotations = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// On an Ingress, the annotation does here what it does under its own controller.
    Served,
    /// The annotation is not about requests, or asks for what happens anyway.
    Harmless,
    /// The annotation has no effect here, and keeps no one out.
    Ignored,
    /// The annotation may keep someone out, and cannot be enforced.
    Withheld,
    /// As `Withheld`, for every path of the Ingress's hosts.
    HostWithheld,
    /// The annotation is not listed, and its domain or its name suggests that it could keep someone out.
    Unknown,
}

/// The served annotations that may keep visitors out, in our domain or in ingress-nginx's.
const RESTRICTIONS: [&str; 14] = [
    "access",
    "allowlist-source-range",
    "auth-method",
    "auth-proxy-set-headers",
    "auth-response-headers",
    "auth-secret",
    "auth-signin",
    "auth-snippet",
    "auth-type",
    "auth-url",
    "configuration-snippet",
    "denylist-source-range",
    "server-snippet",
    "whitelist-source-range",
];
/// With one of these in a label of its domain, an annotation is meant for a controller that serves requests.
const CONTROLLER_WORDS: [&str; 9] =
    ["contour", "envoy", "gateway", "haproxy", "ingress", "istio", "kong", "nginx", "traefik"];
/// With one of these words in its name, an annotation speaks of access.
const ACCESS_WORDS: &str = "acces access acess acl allow allowed allowlist auth authenticate authentication authn \
    authorization authorize authorized authz basicauth blacklist block blocklist cidr cidrs denied deny denylist \
    firewall htpasswd jwt login mtls oauth oauth2 oidc password restrict restricted saml sso waf whitelist";

pub fn classify(key: &str, value: &str) -> Class {
    if let Some(class) = known::lookup(key, value) {
        return class;
    }
    let domain = key.split_once('/').map_or("", |(domain, _)| domain);
    let is_controller_domain =
        known::is_controller_domain(domain) || CONTROLLER_WORDS.iter().any(|it| domain.contains(it));
    if is_controller_domain || speaks_of_access(key) { Class::Unknown } else { Class::Ignored }
}

/// Whether some controller keeps visitors out because of this annotation.
fn restricts(key: &str, class: Class) -> bool {
    match class {
        Class::Withheld | Class::HostWithheld => true,
        Class::Served => {
            let name = key.strip_prefix(OURS).or(key.strip_prefix(NGINX));
            name.is_some_and(|name| RESTRICTIONS.contains(&name))
        }
        Class::Unknown => speaks_of_access(key),
        Class::Harmless | Class::Ignored => false,
    }
}

fn is_only_for_routes(key: &str, class: Class) -> bool {
    class == Class::Served && key.starts_with(OURS) && ![ACCESS, CONNECTOR, IGNORE_ANNOTATIONS].contains(&key)
}

fn speaks_of_access(key: &str) -> bool {
    let name = key.rsplit('/').next().unwrap_or(key);
    let mut spaced = String::new();
    for (previous, letter) in " ".chars().chain(name.chars()).zip(name.chars()) {
        if previous.is_ascii_lowercase() && letter.is_ascii_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
    }
    let spaced = spaced.replace("access log", "log");
    spaced.split(' ').any(|word| ACCESS_WORDS.split_whitespace().any(|known| known == word))
}

/// The annotations of one object, each with its class.
pub struct Classified<'a>(Vec<(&'a str, Class)>);

impl<'a> Classified<'a> {
    /// A key counts as harmless if the object's `ignore-annotations` or the admin's list names it.
    pub fn new(annotations: &'a Annotations, harmless: &[String]) -> Self {
        let waivers = waivers(annotations, harmless);
        let classified = annotations.iter().map(|(key, value)| {
            let class = classify(key, value);
            // A known restriction must be named in full.
            let covers = |waiver: &&str| match waiver.strip_suffix('*') {
                Some(start) => key.starts_with(start) && matches!(class, Class::Unknown | Class::Ignored),
                None => waiver == key,
            };
            let is_waived = !key.starts_with(OURS) && waivers.iter().any(covers);
            (key.as_str(), if is_waived { Class::Harmless } else { class })
        });
        Self(classified.collect())
    }

    /// Adds what an Ingress asks of an AWS load balancer by leaving `scheme` out.
    pub fn of_ingress(annotations: &'a Annotations, harmless: &[String]) -> Self {
        const NO_SCHEME: &str = "alb.ingress.kubernetes.io/scheme, which is internal unless it is set";
        let mut classified = Self::new(annotations, harmless);
        let scheme = [ALB, "scheme"].concat();
        let has_scheme = annotations.contains_key(&scheme) || annotations.contains_key(&[ALB, "address-type"].concat());
        let is_waived = waivers(annotations, harmless).contains(&scheme.as_str());
        if annotations.keys().any(|key| key.starts_with(ALB)) && !has_scheme && !is_waived {
            classified.0.push((NO_SCHEME, Class::Withheld));
        }
        classified
    }

    pub fn keys(&self, classes: &[Class]) -> Vec<&'a str> {
        self.keys_where(|_, class| classes.contains(&class))
    }

    /// The keys with which some controller keeps visitors out.
    pub fn restrictions(&self) -> Vec<&'a str> {
        self.keys_where(restricts)
    }

    /// As `restrictions`, without our own keys. For a route of the Gateway API, on which those have their effect.
    pub fn foreign_restrictions(&self) -> Vec<&'a str> {
        self.keys_where(|key, class| restricts(key, class) && !key.starts_with(OURS))
    }

    /// The keys that close a Gateway. Its login and the misspellings of that are judged elsewhere.
    pub fn refused_on_gateway(&self) -> Vec<&'a str> {
        self.keys_where(|key, class| match key.starts_with(OURS) {
            true => is_only_for_routes(key, class),
            false => restricts(key, class),
        })
    }

    /// Our keys that restrict no one, and have an effect only on an Ingress or a route.
    pub fn only_for_routes(&self) -> Vec<&'a str> {
        self.keys_where(|key, class| is_only_for_routes(key, class) && !restricts(key, class))
    }

    /// Why a Tunnel's annotations close it, if they do.
    pub fn tunnel_closure(&self) -> Option<String> {
        let keys = self.restrictions();
        (!keys.is_empty()).then(|| format!("not served, since {}. For a login, set spec.access", unenforced(&keys)))
    }

    /// The other controllers' keys that restrict no one, for a kind on which none has an effect.
    pub fn without_effect(&self) -> Vec<&'a str> {
        self.keys_where(|key, class| class != Class::Harmless && !key.starts_with(OURS) && !restricts(key, class))
    }

    fn keys_where(&self, test: impl Fn(&str, Class) -> bool) -> Vec<&'a str> {
        self.0.iter().filter(|(key, class)| test(key, *class)).map(|(key, _)| *key).collect()
    }
}

/// Why an object is closed whose restricting annotations cannot be enforced, and what to do about it.
pub fn unenforced(keys: &[&str]) -> String {
    let is_served_on_routes = |key: &&str| {
        let ours = key.replace(NGINX, OURS);
        is_only_for_routes(&ours, classify(&ours, ""))
    };
    let remedy = if keys.iter().any(is_served_on_routes) {
        format!("Only an Ingress or a route can have that, and a route only with the prefix {OURS}")
    } else if keys.contains(&ACCESS) {
        "Only an Ingress, a route or a Gateway can have that".into()
    } else {
        format!("If that keeps no one out, name it in the annotation {IGNORE_ANNOTATIONS}")
    };
    format!("it would be open to everyone without the effect of {}. {remedy}", keys.join(", "))
}

/// The items of a list with commas or white space between.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
}

fn waivers<'a>(annotations: &'a Annotations, harmless: &'a [String]) -> Vec<&'a str> {
    let own = annotations.get(IGNORE_ANNOTATIONS).into_iter().flat_map(|list| items(list));
    own.chain(harmless.iter().map(|key| key.trim())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unlisted_annotation_is_suspect_only_for_its_domain_or_its_name() {
        let unrelated = [
            "acme.io/cost-center",
            "app.gitlab.com/env",
            "kubernetes.io/ingress.provider",
            "example.com/author",
            "example.com/access-log-format",
        ];
        let suspect = [
            "nginx.ingress.kubernetes.io/whitelist-source-ranges",
            "ingress.cilium.io/loadbalancer-mode",
            "haproxy.com/new-feature",
            "tunnel-operator.dev/logn",
            "proxy.example.net/allow-from",
            "example.com/requireSSO",
        ];
        assert_eq!(unrelated.map(|key| classify(key, "1")), [Class::Ignored; 5]);
        assert_eq!(suspect.map(|key| classify(key, "1")), [Class::Unknown; 6]);
    }

    #[test]
    fn a_restriction_counts_whether_or_not_an_ingress_could_have_it() {
        let restricting = [
            "konghq.com/plugins",
            "nginx.ingress.kubernetes.io/whitelist-source-range",
            "tunnel-operator.dev/access",
            "tunnel-operator.dev/acess",
        ];
        let others = ["haproxy.com/new-feature", "nginx.ingress.kubernetes.io/cors-allow-origin"];
        let annotations = restricting.iter().chain(&others).map(|key| (key.to_string(), "1".into())).collect();
        let classified = Classified::new(&annotations, &[]);
        assert_eq!((classified.restrictions(), classified.without_effect()), (restricting.into(), others.into()));
    }
}
