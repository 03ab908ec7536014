//! Every annotation that is known, and its class. A test holds docs/reference/annotations.md to this list.

use super::Class::{self, Harmless, HostWithheld, Ignored, Served, Withheld};

pub const OURS: &str = "tunnel-operator.dev/";
pub const NGINX: &str = "nginx.ingress.kubernetes.io/";
pub const STRRL: &str = "cloudflare-tunnel-ingress-controller.strrl.dev/";
pub const ALB: &str = "alb.ingress.kubernetes.io/";
pub const AZURE: &str = "appgw.ingress.kubernetes.io/";

/// These four groups have ingress-nginx's names, and are served in our domain too.
const GUARD: &str = "allowlist-source-range denylist-source-range whitelist-source-range satisfy auth-type=basic \
    auth-realm auth-secret auth-secret-type";
const FORWARD_AUTH: &str = "auth-url auth-method auth-signin auth-signin-redirect-param auth-response-headers \
    auth-request-redirect auth-proxy-set-headers auth-always-set-cookie";
const RATE_LIMIT: &str = "limit-rps limit-rpm limit-burst-multiplier limit-connections limit-allowlist limit-whitelist";
const RESPONSES: &str = "proxy-redirect-from proxy-redirect-to proxy-cookie-domain proxy-cookie-path default-backend \
    custom-http-errors disable-proxy-intercept-errors";

/// A prefix and the names after it. A `*` at either end of a name stands for anything, and
/// `name=a|b` holds only if the value lists nothing else. The first that fits decides.
pub const KNOWN: &[(Class, &str, &str)] = &[
    (Served, OURS, "access connector ignore-annotations"),
    (Served, OURS, GUARD),
    (Served, OURS, FORWARD_AUTH),
    (Served, OURS, RATE_LIMIT),
    (Served, OURS, RESPONSES),
    (Harmless, OURS, "problems router tunnel-access"),
    (Served, NGINX, "backend-protocol ssl-passthrough proxy-ssl-name proxy-ssl-secret proxy-ssl-verify"),
    (Served, NGINX, "upstream-vhost use-regex rewrite-target x-forwarded-prefix app-root"),
    (Served, NGINX, "permanent-redirect permanent-redirect-code temporal-redirect temporal-redirect-code"),
    (Served, NGINX, "ssl-redirect force-ssl-redirect from-to-www-redirect"),
    (Served, NGINX, "enable-cors cors-allow-credentials cors-allow-headers cors-allow-methods cors-allow-origin"),
    (Served, NGINX, "cors-expose-headers cors-max-age canary canary-by-cookie canary-by-header"),
    (Served, NGINX, "canary-by-header-pattern canary-by-header-value canary-weight canary-weight-total"),
    (Served, NGINX, "proxy-connect-timeout proxy-read-timeout proxy-send-timeout"),
    (Served, NGINX, "proxy-body-size proxy-request-buffering"),
    (Served, NGINX, GUARD),
    (Served, NGINX, FORWARD_AUTH),
    (Served, NGINX, RATE_LIMIT),
    (Served, NGINX, RESPONSES),
    (Served, NGINX, "configuration-snippet server-snippet auth-snippet custom-headers server-alias"),
    (Served, NGINX, "mirror-target mirror-host mirror-request-body enable-access-log"),
    (Served, NGINX, "affinity affinity-mode affinity-canary-behavior=sticky session-cookie-name session-cookie-path"),
    (Served, NGINX, "session-cookie-domain session-cookie-samesite session-cookie-secure session-cookie-max-age"),
    (Served, NGINX, "session-cookie-expires session-cookie-change-on-failure load-balance service-upstream"),
    (Served, NGINX, "upstream-hash-by upstream-hash-by-subset upstream-hash-by-subset-size"),
    (Served, NGINX, "proxy-next-upstream proxy-next-upstream-timeout proxy-next-upstream-tries"),
    (Harmless, NGINX, "client-body-buffer-size enable-global-auth=false enable-modsecurity=false http2-push-preload"),
    (Harmless, NGINX, "preserve-trailing-slash proxy-buffer* proxy-busy-buffers-size proxy-http-version"),
    (Harmless, NGINX, "proxy-max-temp-file-size proxy-ssl-server-name use-port-in-redirects auth-keepalive*"),
    (Ignored, NGINX, "affinity-* session-cookie-*"),
    (Ignored, NGINX, "limit-* global-rate-limit* connection-proxy-header auth-cache-* mirror-*"),
    (Ignored, NGINX, "secure-backends ssl-ciphers ssl-prefer-server-ciphers proxy-ssl-ciphers"),
    (Ignored, NGINX, "proxy-ssl-protocols proxy-ssl-verify-depth enable-rewrite-log"),
    (Ignored, NGINX, "enable-opentelemetry enable-opentracing opentelemetry-* opentracing-*"),
    (HostWithheld, NGINX, "auth-tls-*"),
    (Withheld, NGINX, "auth-* enable-global-auth *-snippet"),
    (Served, STRRL, "backend-protocol http2-origin http-host-header origin-server-name proxy-ssl-verify"),
    (Served, STRRL, "no-tls-verify connect-timeout tls-timeout disable-chunked-encoding disable-dns-management"),
    (Ignored, STRRL, "keepalive-connections keepalive-timeout no-happy-eyeballs tcp-keepalive"),
    (Harmless, STRRL, "access=false"),
    (Withheld, STRRL, "access*"),
    (Served, ALB, "backend-protocol"),
    (Harmless, ALB, "scheme=internet-facing address-type=internet certificate-arn group.* healthcheck-*"),
    (Harmless, ALB, "*-threshold-count ip-address-type listen-ports load-balancer-attributes load-balancer-name"),
    (Harmless, ALB, "ssl-policy subnets success-codes tags target-type auth-type=none inbound-cidrs=0.0.0.0/0|::/0"),
    (Ignored, ALB, "backend-protocol-version ssl-redirect target-group-attributes"),
    (Withheld, ALB, "scheme address-type auth-* inbound-cidrs security-group* mutual-authentication"),
    (Served, AZURE, "backend-protocol"),
    (Harmless, AZURE, "use-private-ip=false appgw-ssl-certificate connection-draining* health-probe-*"),
    (Ignored, AZURE, "cookie-based-affinity request-timeout ssl-redirect"),
    (Withheld, AZURE, "use-private-ip"),
    (Harmless, "traefik.ingress.kubernetes.io/", "router.entrypoints=web|websecure|http|https router.tls"),
    (Harmless, "traefik.ingress.kubernetes.io/", "router.tls.certresolver router.tls.domains.*"),
    (Ignored, "traefik.ingress.kubernetes.io/", "router.priority"),
    (Withheld, "traefik.ingress.kubernetes.io/", "router.middlewares"),
    (Harmless, "ingress.kubernetes.io/", "proxy-body-size=0 backends forwarding-rule https-* ssl-cert static-ip"),
    (Harmless, "ingress.kubernetes.io/", "target-proxy url-map"),
    (Ignored, "ingress.kubernetes.io/", "force-ssl-redirect proxy-body-size ssl-redirect"),
    (Withheld, "ingress.kubernetes.io/", "auth-* config-backend whitelist-source-range"),
    (Ignored, "nginx.org/", "client-max-body-size hsts* proxy-* redirect-to-https websocket-services"),
    (HostWithheld, "nginx.org/", "server-snippets"),
    (Withheld, "nginx.org/", "basic-auth-* location-snippets policies"),
    (Withheld, "nginx.com/", "jwt-* policies"),
    (Ignored, "haproxy.org/", "check* load-balance ssl-redirect* timeout-*"),
    (HostWithheld, "haproxy.org/", "client-ca"),
    (Withheld, "haproxy.org/", "allow-list auth-* blacklist deny-list whitelist"),
    (Withheld, "haproxy-ingress.github.io/", "config-backend"),
    (Ignored, "haproxy.router.openshift.io/", "balance timeout"),
    (Withheld, "haproxy.router.openshift.io/", "ip_allowlist ip_whitelist"),
    (Ignored, "konghq.com/", "https-redirect-status-code preserve-host protocols strip-path=false"),
    (Withheld, "konghq.com/", "plugins"),
    (Ignored, "projectcontour.io/", "num-retries response-timeout retry-on websocket-routes"),
    (Withheld, "ingress.pomerium.io/", "allowed_* policy"),
    (Withheld, "k8s.apisix.apache.org/", "http-allow-methods http-block-methods"),
    (Withheld, "k8s.ngrok.com/", "modules traffic-policy"),
    (Harmless, "octavia.ingress.kubernetes.io/", "internal=false"),
    (Withheld, "octavia.ingress.kubernetes.io/", "internal"),
    (Harmless, "zalando.org/", "aws-load-balancer-scheme=internet-facing"),
    (Withheld, "zalando.org/", "aws-load-balancer-scheme skipper-filter skipper-predicate"),
    (Harmless, "kubernetes.io/", "change-cause description ingress.class ingress.global-static-ip-name tls-acme"),
    (Served, "kubernetes.io/", "ingress.allow-http"),
    (Harmless, "networking.gke.io/", "managed-certificates"),
    (Harmless, "ingress.gcp.kubernetes.io/", "pre-shared-cert"),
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
    let has_it = |(_, prefix, names): &&(Class, &str, &str)| {
        key.strip_prefix(prefix).is_some_and(|name| names.split(' ').any(|known| fits(known, name, value)))
    };
    let of_tool = || TOOLS.split_whitespace().any(|tool| is_within(domain, tool)).then_some(Harmless);
    KNOWN.iter().find(has_it).map(|&(class, ..)| class).or_else(of_tool)
}

/// Whether a listed controller reads annotations in this domain.
pub fn is_a_controllers(domain: &str) -> bool {
    const SHARED_WITH_OTHERS: [&str; 2] = ["kubernetes.io", "zalando.org"];
    let domains = KNOWN.iter().map(|(_, prefix, _)| prefix.trim_end_matches('/'));
    domains.filter(|known| !SHARED_WITH_OTHERS.contains(known)).any(|known| is_within(domain, known))
}

fn is_within(domain: &str, above: &str) -> bool {
    domain.strip_suffix(above).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

fn fits(known: &str, name: &str, value: &str) -> bool {
    let (known, values) = known.split_once('=').map_or((known, None), |(name, values)| (name, Some(values)));
    let is_listed = |values: &str, item: &str| values.split('|').any(|it| it.eq_ignore_ascii_case(item.trim()));
    let is_named = match known.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == known,
    };
    is_named && values.is_none_or(|values| value.split(',').all(|item| is_listed(values, item)))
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
        let served = KNOWN.iter().filter(|(class, prefix, _)| *class == Served && *prefix != OURS);
        let names = served
            .flat_map(|(_, prefix, names)| names.split(' ').map(move |it| (prefix, it.split('=').next().unwrap())));
        let lacking = names.flat_map(|(prefix, name)| {
            let golden = (!golden.contains(&format!("{prefix}{name}:"))).then(|| format!("golden {prefix}{name}"));
            golden
                .into_iter()
                .chain((!requests.contains(&format!("\"{name}\""))).then(|| format!("request {prefix}{name}")))
        });
        assert_eq!(lacking.collect::<Vec<String>>(), [""; 0]);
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
                    "Tool" => drop(listed.insert(format!("Tool {name}"))),
                    class => listed.extend(prefixes.iter().map(|prefix| format!("{class} {prefix}{name}"))),
                }
            }
        }
        let of_row = |&(class, prefix, names): &(Class, &'static str, &'static str)| {
            names.split(' ').map(move |name| format!("{class:?} {prefix}{name}"))
        };
        let tools = TOOLS.split_whitespace().map(|domain| format!("Tool {domain}"));
        let known: BTreeSet<String> = KNOWN.iter().flat_map(of_row).chain(tools).collect();
        assert_eq!(known.symmetric_difference(&listed).collect::<Vec<_>>(), [""; 0]);
    }
}
