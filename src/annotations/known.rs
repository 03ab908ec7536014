//! Every annotation that is known, and its class. A test checks docs/reference/annotations.md against this list.

use super::Class::{self, Harmless, HostWithheld, Ignored, Served, Withheld};

pub const OURS: &str = "tunnel-operator.dev/";
pub const NGINX: &str = "nginx.ingress.kubernetes.io/";
pub const STRRL: &str = "cloudflare-tunnel-ingress-controller.strrl.dev/";
pub const ALB: &str = "alb.ingress.kubernetes.io/";
pub const AZURE: &str = "appgw.ingress.kubernetes.io/";

/// These four lists have ingress-nginx's names, and are served under the operator's own prefix too.
const GUARD: &str = "allowlist-source-range denylist-source-range whitelist-source-range satisfy auth-type=basic \
    auth-realm auth-secret auth-secret-type";
const FORWARD_AUTH: &str = "auth-url auth-method auth-signin auth-signin-redirect-param auth-response-headers \
    auth-request-redirect auth-proxy-set-headers auth-always-set-cookie";
const RATE_LIMIT: &str = "limit-rps limit-rpm limit-burst-multiplier limit-connections limit-allowlist limit-whitelist";
const RESPONSES: &str = "proxy-redirect-from proxy-redirect-to proxy-cookie-domain proxy-cookie-path default-backend \
    custom-http-errors disable-proxy-intercept-errors";

/// Annotations that share a prefix and a class.
pub struct AnnotationGroup {
    pub class: Class,
    pub prefix: &'static str,
    /// Patterns for the rest of the key, separated by spaces. A `*` at either end stands for anything.
    /// `name=a|b` matches only if the annotation's value lists nothing but `a` and `b`.
    pub names: &'static str,
}

const fn group(class: Class, prefix: &'static str, names: &'static str) -> AnnotationGroup {
    AnnotationGroup { class, prefix, names }
}

/// The first group that matches an annotation decides its class.
pub const KNOWN: &[AnnotationGroup] = &[
    group(Served, OURS, "access connector ignore-annotations"),
    group(Served, OURS, GUARD),
    group(Served, OURS, FORWARD_AUTH),
    group(Served, OURS, RATE_LIMIT),
    group(Served, OURS, RESPONSES),
    group(Harmless, OURS, "problems router tunnel-access"),
    group(Served, NGINX, "backend-protocol ssl-passthrough proxy-ssl-name proxy-ssl-secret proxy-ssl-verify"),
    group(Served, NGINX, "upstream-vhost use-regex rewrite-target x-forwarded-prefix app-root"),
    group(Served, NGINX, "permanent-redirect permanent-redirect-code temporal-redirect temporal-redirect-code"),
    group(Served, NGINX, "ssl-redirect force-ssl-redirect from-to-www-redirect"),
    group(Served, NGINX, "enable-cors cors-allow-credentials cors-allow-headers cors-allow-methods cors-allow-origin"),
    group(Served, NGINX, "cors-expose-headers cors-max-age canary canary-by-cookie canary-by-header"),
    group(Served, NGINX, "canary-by-header-pattern canary-by-header-value canary-weight canary-weight-total"),
    group(Served, NGINX, "proxy-connect-timeout proxy-read-timeout proxy-send-timeout"),
    group(Served, NGINX, "proxy-body-size proxy-request-buffering"),
    group(Served, NGINX, GUARD),
    group(Served, NGINX, FORWARD_AUTH),
    group(Served, NGINX, RATE_LIMIT),
    group(Served, NGINX, RESPONSES),
    group(Served, NGINX, "configuration-snippet server-snippet auth-snippet custom-headers server-alias"),
    group(Served, NGINX, "mirror-target mirror-host mirror-request-body enable-access-log"),
    group(
        Served,
        NGINX,
        "affinity affinity-mode affinity-canary-behavior=sticky session-cookie-name session-cookie-path",
    ),
    group(Served, NGINX, "session-cookie-domain session-cookie-samesite session-cookie-secure session-cookie-max-age"),
    group(Served, NGINX, "session-cookie-expires session-cookie-change-on-failure load-balance service-upstream"),
    group(Served, NGINX, "upstream-hash-by upstream-hash-by-subset upstream-hash-by-subset-size"),
    group(Served, NGINX, "proxy-next-upstream proxy-next-upstream-timeout proxy-next-upstream-tries"),
    group(
        Harmless,
        NGINX,
        "client-body-buffer-size enable-global-auth=false enable-modsecurity=false http2-push-preload",
    ),
    group(Harmless, NGINX, "preserve-trailing-slash proxy-buffer* proxy-busy-buffers-size proxy-http-version"),
    group(Harmless, NGINX, "proxy-max-temp-file-size proxy-ssl-server-name use-port-in-redirects auth-keepalive*"),
    group(Ignored, NGINX, "affinity-* session-cookie-*"),
    group(Ignored, NGINX, "limit-* global-rate-limit* connection-proxy-header auth-cache-* mirror-*"),
    group(Ignored, NGINX, "secure-backends ssl-ciphers ssl-prefer-server-ciphers proxy-ssl-ciphers"),
    group(Ignored, NGINX, "proxy-ssl-protocols proxy-ssl-verify-depth enable-rewrite-log"),
    group(Ignored, NGINX, "enable-opentelemetry enable-opentracing opentelemetry-* opentracing-*"),
    group(HostWithheld, NGINX, "auth-tls-*"),
    group(Withheld, NGINX, "auth-* enable-global-auth *-snippet"),
    group(Served, STRRL, "backend-protocol http2-origin http-host-header origin-server-name proxy-ssl-verify"),
    group(Served, STRRL, "no-tls-verify connect-timeout tls-timeout disable-chunked-encoding disable-dns-management"),
    group(Ignored, STRRL, "keepalive-connections keepalive-timeout no-happy-eyeballs tcp-keepalive"),
    group(Harmless, STRRL, "access=false"),
    group(Withheld, STRRL, "access*"),
    group(Served, ALB, "backend-protocol"),
    group(Harmless, ALB, "scheme=internet-facing address-type=internet certificate-arn group.* healthcheck-*"),
    group(Harmless, ALB, "*-threshold-count ip-address-type listen-ports load-balancer-attributes load-balancer-name"),
    group(
        Harmless,
        ALB,
        "ssl-policy subnets success-codes tags target-type auth-type=none inbound-cidrs=0.0.0.0/0|::/0",
    ),
    group(Ignored, ALB, "backend-protocol-version ssl-redirect target-group-attributes"),
    group(Withheld, ALB, "scheme address-type auth-* inbound-cidrs security-group* mutual-authentication"),
    group(Served, AZURE, "backend-protocol"),
    group(Harmless, AZURE, "use-private-ip=false appgw-ssl-certificate connection-draining* health-probe-*"),
    group(Ignored, AZURE, "cookie-based-affinity request-timeout ssl-redirect"),
    group(Withheld, AZURE, "use-private-ip"),
    group(Harmless, "traefik.ingress.kubernetes.io/", "router.entrypoints=web|websecure|http|https router.tls"),
    group(Harmless, "traefik.ingress.kubernetes.io/", "router.tls.certresolver router.tls.domains.*"),
    group(Ignored, "traefik.ingress.kubernetes.io/", "router.priority"),
    group(Withheld, "traefik.ingress.kubernetes.io/", "router.middlewares"),
    group(Harmless, "ingress.kubernetes.io/", "proxy-body-size=0 backends forwarding-rule https-* ssl-cert static-ip"),
    group(Harmless, "ingress.kubernetes.io/", "target-proxy url-map"),
    group(Ignored, "ingress.kubernetes.io/", "force-ssl-redirect proxy-body-size ssl-redirect"),
    group(Withheld, "ingress.kubernetes.io/", "auth-* config-backend whitelist-source-range"),
    group(Ignored, "nginx.org/", "client-max-body-size hsts* proxy-* redirect-to-https websocket-services"),
    group(HostWithheld, "nginx.org/", "server-snippets"),
    group(Withheld, "nginx.org/", "basic-auth-* location-snippets policies"),
    group(Withheld, "nginx.com/", "jwt-* policies"),
    group(Ignored, "haproxy.org/", "check* load-balance ssl-redirect* timeout-*"),
    group(HostWithheld, "haproxy.org/", "client-ca"),
    group(Withheld, "haproxy.org/", "allow-list auth-* blacklist deny-list whitelist"),
    group(Withheld, "haproxy-ingress.github.io/", "config-backend"),
    group(Ignored, "haproxy.router.openshift.io/", "balance timeout"),
    group(Withheld, "haproxy.router.openshift.io/", "ip_allowlist ip_whitelist"),
    group(Ignored, "konghq.com/", "https-redirect-status-code preserve-host protocols strip-path=false"),
    group(Withheld, "konghq.com/", "plugins"),
    group(Ignored, "projectcontour.io/", "num-retries response-timeout retry-on websocket-routes"),
    group(Withheld, "ingress.pomerium.io/", "allowed_* policy"),
    group(Withheld, "k8s.apisix.apache.org/", "http-allow-methods http-block-methods"),
    group(Withheld, "k8s.ngrok.com/", "modules traffic-policy"),
    group(Harmless, "octavia.ingress.kubernetes.io/", "internal=false"),
    group(Withheld, "octavia.ingress.kubernetes.io/", "internal"),
    group(Harmless, "zalando.org/", "aws-load-balancer-scheme=internet-facing"),
    group(Withheld, "zalando.org/", "aws-load-balancer-scheme skipper-filter skipper-predicate"),
    group(Harmless, "kubernetes.io/", "change-cause description ingress.class ingress.global-static-ip-name tls-acme"),
    group(Served, "kubernetes.io/", "ingress.allow-http"),
    group(Harmless, "networking.gke.io/", "managed-certificates"),
    group(Harmless, "ingress.gcp.kubernetes.io/", "pre-shared-cert"),
];

/// The domains of tools that deploy, describe or watch, and serve no request. Each includes the domains below it.
pub const TOOLS: &str = "app.kubernetes.io argoproj.io backstage.io cattle.io cert-manager.io certmanager.k8s.io \
    checksum config.k8s.io config.kubernetes.io configmanagement.gke.io configsync.gke.io datadoghq.com \
    external-dns.alpha.kubernetes.io external-dns.kubernetes.io flagger.app fluxcd.io gethomepage.dev hajimari.io \
    helm.sh k14s.io kubectl.kubernetes.io kyverno.io prometheus.io pulumi.com skaffold.dev spinnaker.io \
    stakater.com tilt.dev velero.io werf.io";

/// None if the annotation is not listed.
pub fn lookup(key: &str, value: &str) -> Option<Class> {
    // Kubernetes keeps keys with no prefix for users, and tells controllers to have one.
    let Some((domain, _)) = key.split_once('/') else { return Some(Harmless) };
    for group in KNOWN {
        if let Some(name) = key.strip_prefix(group.prefix)
            && group.names.split(' ').any(|pattern| matches_pattern(pattern, name, value))
        {
            return Some(group.class);
        }
    }
    let belongs_to_tool = TOOLS.split_whitespace().any(|tool| is_within(domain, tool));
    belongs_to_tool.then_some(Harmless)
}

/// Whether a listed controller reads annotations in this domain.
pub fn is_controller_domain(domain: &str) -> bool {
    const SHARED_WITH_OTHERS: [&str; 2] = ["kubernetes.io", "zalando.org"];
    let domains = KNOWN.iter().map(|group| group.prefix.trim_end_matches('/'));
    domains.filter(|known| !SHARED_WITH_OTHERS.contains(known)).any(|known| is_within(domain, known))
}

fn is_within(domain: &str, above: &str) -> bool {
    domain.strip_suffix(above).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// See [`AnnotationGroup::names`] for the syntax of a pattern.
fn matches_pattern(pattern: &str, name: &str, value: &str) -> bool {
    let Some((name_pattern, allowed_values)) = pattern.split_once('=') else { return matches_name(pattern, name) };
    let is_allowed = |item: &str| allowed_values.split('|').any(|allowed| allowed.eq_ignore_ascii_case(item.trim()));
    matches_name(name_pattern, name) && value.split(',').all(is_allowed)
}

fn matches_name(pattern: &str, name: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == pattern,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn an_annotation_is_harmless_only_if_it_is_known_to_be() {
        for (key, value, expected) in [
            ("alb.ingress.kubernetes.io/scheme", "internal", Some(Withheld)),
            ("alb.ingress.kubernetes.io/scheme", "Internet-Facing ", Some(Harmless)),
            ("alb.ingress.kubernetes.io/ssl-policy", "TLS13", Some(Harmless)),
            ("alb.ingress.kubernetes.io/inbound-cidrs", "0.0.0.0/0, 10.0.0.0/8", Some(Withheld)),
            ("nginx.ingress.kubernetes.io/auth-type", "digest", Some(Withheld)),
            ("nginx.ingress.kubernetes.io/auth-tls-secret", "a/b", Some(HostWithheld)),
            ("nginx.ingress.kubernetes.io/whitelist-source-ranges", "10.0.0.0/8", None),
            ("traefik.ingress.kubernetes.io/router.entrypoints", "web, websecure", Some(Harmless)),
            ("traefik.ingress.kubernetes.io/router.entrypoints", "web,vpn", None),
            ("tunnel-operator.dev/acess", "", None),
            ("meta.helm.sh/release-name", "web", Some(Harmless)),
            ("nothelm.sh/allow", "", None),
            ("team", "shop", Some(Harmless)),
        ] {
            assert_eq!(lookup(key, value), expected, "{key}: {value}");
        }
    }

    #[test]
    fn each_annotation_that_is_served_is_in_a_golden_file_and_in_a_test_with_requests() {
        let text_in = |folders: &[&str]| -> String {
            let root = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
            let files = folders.iter().flat_map(|folder| std::fs::read_dir(format!("{root}/{folder}")).unwrap());
            files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect()
        };
        let (golden, requests) = (text_in(&["golden"]), text_in(&["e2e/gateway", "e2e/ingress", "e2e/traffic"]));
        let mut lacking = Vec::new();
        for group in KNOWN.iter().filter(|group| group.class == Served && group.prefix != OURS) {
            let prefix = group.prefix;
            for pattern in group.names.split(' ') {
                let name = pattern.split('=').next().unwrap();
                if !golden.contains(&format!("{prefix}{name}:")) {
                    lacking.push(format!("golden {prefix}{name}"));
                }
                if !requests.contains(&format!("\"{name}\"")) {
                    lacking.push(format!("request {prefix}{name}"));
                }
            }
        }
        assert_eq!(lacking, [""; 0]);
    }

    #[test]
    fn the_manual_lists_each_with_its_class_and_no_other() {
        let manual =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/annotations.md")).unwrap();
        let rows = manual.split("\n## Every annotation").nth(1).unwrap().lines().filter(|line| line.starts_with("| "));
        let (mut prefixes, mut listed) = (Vec::new(), BTreeSet::new());
        for row in rows.skip(1).map(|row| row.replace(r"\|", "¦")) {
            let cells: Vec<&str> = row.split('|').map(str::trim).collect();
            let quoted = cells[1].split('`').skip(1).step_by(2).map(|name| name.replace('¦', "|"));
            let (new_prefixes, names): (Vec<String>, Vec<String>) = quoted.partition(|name| name.ends_with('/'));
            if !new_prefixes.is_empty() {
                prefixes = new_prefixes;
            }
            for name in names {
                match cells[2].replace(" w", "W").as_str() {
                    "Tool" => {
                        listed.insert(format!("Tool {name}"));
                    }
                    class => listed.extend(prefixes.iter().map(|prefix| format!("{class} {prefix}{name}"))),
                }
            }
        }
        let lines_of_group = |&AnnotationGroup { class, prefix, names }: &AnnotationGroup| {
            names.split(' ').map(move |name| format!("{class:?} {prefix}{name}"))
        };
        let tools = TOOLS.split_whitespace().map(|domain| format!("Tool {domain}"));
        let known: BTreeSet<String> = KNOWN.iter().flat_map(lines_of_group).chain(tools).collect();
        assert_eq!(known.symmetric_difference(&listed).collect::<Vec<_>>(), [""; 0]);
    }
}
