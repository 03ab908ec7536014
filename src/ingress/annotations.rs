//! Other ingress controllers' annotations. None has an effect here, and some must not be ignored.

use crate::resource::GROUP;

/// The domains, with all below them, whose annotations tell a controller how to serve an Ingress.
const CONTROLLERS: [&str; 13] = [
    "ingress.kubernetes.io",
    "ingress.cilium.io",
    "ingress.pomerium.io",
    "haproxy.com",
    "haproxy.org",
    "haproxy-ingress.github.io",
    "k8s.apisix.apache.org",
    "konghq.com",
    "networking.gke.io",
    "nginx.com",
    "nginx.org",
    "projectcontour.io",
    GROUP,
];

/// Parts of the names of those that keep visitors out, or that run something which may.
const RESTRICTIONS: [&str; 15] = [
    "auth",
    "jwt",
    "oidc",
    "allowlist",
    "allow-list",
    "whitelist",
    "denylist",
    "deny-list",
    "blacklist",
    "blocklist",
    "inbound-cidrs",
    "middlewares",
    "plugin",
    "policy",
    "snippet",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    /// It may limit who is let in, so serving the Ingress without it could expose something.
    Restriction,
    /// It changes how requests are served, as a rewrite or a timeout does.
    Behaviour,
}

/// None for an annotation that is not about serving requests.
pub fn meaning(key: &str) -> Option<Meaning> {
    let (domain, name) = key.split_once('/')?;
    let is_within =
        |known: &&str| domain.strip_suffix(known).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    CONTROLLERS.iter().find(|known| is_within(known))?;
    let restricts = name == "access" || RESTRICTIONS.iter().any(|part| name.contains(part));
    Some(if restricts { Meaning::Restriction } else { Meaning::Behaviour })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn annotations_are_sorted_by_the_harm_of_ignoring_them() {
        for (key, expected) in [
            ("nginx.ingress.kubernetes.io/auth-url", Some(Meaning::Restriction)),
            ("nginx.ingress.kubernetes.io/whitelist-source-range", Some(Meaning::Restriction)),
            ("traefik.ingress.kubernetes.io/router.middlewares", Some(Meaning::Restriction)),
            ("tunnel-operator.dev/access", Some(Meaning::Restriction)),
            ("nginx.ingress.kubernetes.io/rewrite-target", Some(Meaning::Behaviour)),
            ("nginx.ingress.kubernetes.io/enable-access-log", Some(Meaning::Behaviour)),
            ("kubernetes.io/ingress.class", None),
            ("example.com/author", None),
            ("notnginx.org/auth", None),
        ] {
            assert_eq!(meaning(key), expected, "{key}");
        }
    }
}
