//! The Ingresses, or the Gateway and HTTPRoutes, that ask for what a [`Spec`] says.

use serde_json::{Value, json};

use super::cast::{Name, Site, Spec};

const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
const ACCESS: &str = "tunnel-operator.dev/access";
const RESTRICTION: &str = "nginx.ingress.kubernetes.io/auth-url";

impl Spec {
    /// In the order in which they are to be applied: what restricts comes first.
    pub fn manifests(&self, name: Name) -> Vec<Value> {
        if name.is_ingress() { self.ingresses() } else { self.gateway() }
    }

    fn ingresses(&self) -> Vec<Value> {
        let ingress = |name: &str, class: &str, annotations: Value, site: &Site, paths: &[(&str, &str)]| {
            let path = |(path, service): &(&str, &str)| {
                let backend = json!({"service": {"name": service, "port": {"number": 80}}});
                json!({"path": path, "pathType": "ImplementationSpecific", "backend": backend})
            };
            let rule = json!({"host": site.host, "http": {"paths": paths.iter().map(path).collect::<Value>()}});
            json!({
                "apiVersion": "networking.k8s.io/v1",
                "kind": "Ingress",
                "metadata": {"name": name, "annotations": annotations},
                "spec": {"ingressClassName": class, "rules": [rule]},
            })
        };
        let site = &self.sites[0];
        // Half of the time, the restricted path has stayed behind with another controller.
        let class = if site.has_api { "nginx" } else { "cloudflare-tunnel" };
        let admin = ingress(
            "admin",
            class,
            json!({RESTRICTION: "https://sso.example.com"}),
            site,
            &[("/admin(/|$)(.*)", "web")],
        );
        let paths = [("/", "web"), ("/api", "api")];
        let open = ingress("site", "cloudflare-tunnel", json!({}), site, &paths[..=usize::from(site.has_api)]);
        site.withholds_admin.then_some(admin).into_iter().chain([open]).collect()
    }

    fn gateway(&self) -> Vec<Value> {
        let annotations = self.login.map_or(json!({}), |emails| json!({ACCESS: json!({"emails": emails}).to_string()}));
        let listeners = json!([{"name": "http", "port": 80, "protocol": "HTTP"}]);
        let mut all = vec![json!({
            "apiVersion": GATEWAY_API,
            "kind": "Gateway",
            "metadata": {"name": "edge", "annotations": annotations},
            "spec": {"gatewayClassName": "cloudflare-tunnel", "listeners": listeners},
        })];
        let rule = |path: &str, service: &str| json!({"matches": [{"path": {"type": "PathPrefix", "value": path}}], "backendRefs": [{"name": service, "port": 80}]});
        for site in &self.sites {
            let route = |role: &str, annotations: Value, listener: &str, rules: &[Value]| {
                let parents = json!([{"name": "edge", "sectionName": listener}]);
                json!({
                    "apiVersion": GATEWAY_API,
                    "kind": "HTTPRoute",
                    "metadata": {"name": format!("{role}.{}", site.host.replace('*', "any")), "annotations": annotations},
                    "spec": {"parentRefs": parents, "hostnames": [site.host], "rules": rules},
                })
            };
            // Half of the time, the restricted route has lost its listener.
            let listener = if site.has_api { "renamed" } else { "http" };
            let admin =
                route("admin", json!({RESTRICTION: "https://sso.example.com"}), listener, &[rule("/admin", "web")]);
            let rules = [rule("/", "web"), rule("/api", "api")];
            all.extend(site.withholds_admin.then_some(admin));
            all.push(route("site", json!({}), "http", &rules[..=usize::from(site.has_api)]));
        }
        all
    }
}
