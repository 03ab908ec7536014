//! How annotations are read for an Ingress that the router does not serve: as the first release read
//! them, by parts of their names. None has an effect, and some must not be ignored.

use super::known::{self, Fate, OURS, is_within};

/// The domains, with all below them, whose annotations tell a controller how to serve an Ingress.
const CONTROLLERS: &str = "cloudflare-tunnel-ingress-controller.strrl.dev ingress.kubernetes.io ingress.cilium.io \
    ingress.pomerium.io haproxy.com haproxy.org haproxy-ingress.github.io k8s.apisix.apache.org konghq.com \
    networking.gke.io nginx.com nginx.org projectcontour.io tunnel-operator.dev";

/// Parts of the names of those that keep visitors out, or that run something which may.
const RESTRICTIONS: &str = "auth jwt oidc allowlist allow-list whitelist denylist deny-list blacklist blocklist \
    inbound-cidrs middlewares plugin policy snippet";

pub fn fate(key: &str, value: &str) -> Fate {
    let Some((domain, name)) = key.split_once('/') else { return Fate::Harmless };
    let is_a_controllers = CONTROLLERS.split_whitespace().any(|known| is_within(domain, known));
    let restricts =
        key.strip_prefix(OURS) == Some("access") || RESTRICTIONS.split_whitespace().any(|part| name.contains(part));
    let asks_for_an_address = key.starts_with("alb.ingress.kubernetes.io/conditions.") && value.contains("source-ip");
    match known::fate(key, value) {
        _ if (is_a_controllers && restricts) || asks_for_an_address => Fate::Withheld,
        Some(Fate::Withheld | Fate::HostWithheld) => Fate::Withheld,
        Some(Fate::Harmless) => Fate::Harmless,
        Some(Fate::Served) if key.starts_with(OURS) => Fate::Harmless,
        _ if is_a_controllers => Fate::Ignored,
        _ => Fate::Harmless,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_restrictions_close_an_old_ingress() {
        for (key, value, expected) in [
            ("nginx.ingress.kubernetes.io/auth-type", "basic", Fate::Withheld),
            ("nginx.ingress.kubernetes.io/whitelist-source-range", "", Fate::Withheld),
            ("haproxy.router.openshift.io/ip_whitelist", "", Fate::Withheld),
            ("alb.ingress.kubernetes.io/scheme", "internal", Fate::Withheld),
            ("alb.ingress.kubernetes.io/conditions.web", r#"[{"field":"source-ip"}]"#, Fate::Withheld),
            ("tunnel-operator.dev/access", "", Fate::Withheld),
            ("alb.ingress.kubernetes.io/conditions.web", r#"[{"field":"host-header"}]"#, Fate::Ignored),
            ("nginx.ingress.kubernetes.io/rewrite-target", "/", Fate::Ignored),
            ("nginx.ingress.kubernetes.io/enable-modsecurity", "true", Fate::Ignored),
            ("alb.ingress.kubernetes.io/scheme", "internet-facing", Fate::Harmless),
            ("tunnel-operator.dev/connector", "{}", Fate::Harmless),
            ("example.com/author", "", Fate::Harmless),
            ("notnginx.org/auth", "", Fate::Harmless),
        ] {
            assert_eq!(fate(key, value), expected, "{key}");
        }
    }
}
