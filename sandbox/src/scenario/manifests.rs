//! The Ingresses, or the Gateway and HTTPRoutes, that ask for what a [`Spec`] says.

use serde_json::{Value, json};

use super::cast::{Name, Site, Spec, home, other_namespace};

/// On each of these objects, with the namespace of the Tunnel that it is for.
pub const PARENT_LABEL: &str = "parent-in";

const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
const ACCESS: &str = "tunnel-operator.dev/access";
const RESTRICTION: &str = "nginx.ingress.kubernetes.io/auth-type";

impl Spec {
    /// In the order in which they are to be applied: what restricts comes first.
    pub fn manifests(&self, name: Name) -> Vec<Value> {
        let mut all = if name.is_ingress() { self.ingresses() } else { self.gateway(name.namespace) };
        for metadata in all.iter_mut().map(|object| &mut object["metadata"]) {
            metadata["labels"] = json!({PARENT_LABEL: name.namespace});
            if metadata["namespace"].is_null() {
                metadata["namespace"] = json!(name.namespace);
            }
        }
        all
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
        let admin = ingress("admin", class, restriction(true), site, &[("/admin(/|$)(.*)", "web")]);
        let paths = [("/", "web"), ("/api", "api")];
        let paths = &paths[..=usize::from(site.has_api)];
        let open = ingress("site", "cloudflare-tunnel", restriction(site.is_closed), site, paths);
        site.withholds_admin.then_some(admin).into_iter().chain([open]).collect()
    }

    fn gateway(&self, namespace: &'static str) -> Vec<Value> {
        let annotations = self.login.map_or(json!({}), |emails| json!({ACCESS: json!({"emails": emails}).to_string()}));
        let allowed = json!({"namespaces": {"from": "All"}});
        let listeners = json!([{"name": "http", "port": 80, "protocol": "HTTP", "allowedRoutes": allowed}]);
        let gateway = json!({
            "apiVersion": GATEWAY_API,
            "kind": "Gateway",
            "metadata": {"name": "edge", "annotations": annotations},
            "spec": {"gatewayClassName": "cloudflare-tunnel", "listeners": listeners},
        });
        [gateway].into_iter().chain(self.sites.iter().flat_map(|site| http_routes(namespace, site))).collect()
    }
}

/// `namespace` is the Gateway's.
fn http_routes(namespace: &'static str, site: &Site) -> Vec<Value> {
    let route = |role: &str, of: &str, is_restricted: bool, listener: &str, rules: &[Value]| {
        let name = format!("{role}.{namespace}.{}", site.host.replace('*', "any"));
        let parents = json!([{"name": "edge", "namespace": namespace, "sectionName": listener}]);
        json!({
            "apiVersion": GATEWAY_API,
            "kind": "HTTPRoute",
            "metadata": {"name": name, "namespace": of, "annotations": restriction(is_restricted)},
            "spec": {"parentRefs": parents, "hostnames": [site.host], "rules": rules},
        })
    };
    let rule = |path: &str, service: &str, of: &str| {
        let backend = json!({"name": service, "namespace": of, "port": 80});
        json!({"matches": [{"path": {"type": "PathPrefix", "value": path}}], "backendRefs": [backend]})
    };
    let holder = if site.service == "guest" { other_namespace(namespace) } else { namespace };
    let rival = other_namespace(holder);
    // Half of the time, the restricted route has lost its listener.
    let listener = if site.has_api { "renamed" } else { "http" };
    let rules = [rule("/", site.service, home(namespace, site.service)), rule("/api", "api", holder)];
    let all = [
        site.withholds_admin.then(|| route("admin", holder, true, listener, &[rule("/admin", "web", holder)])),
        Some(route("site", holder, site.is_closed, "http", &rules[..=usize::from(site.has_api)])),
        site.has_rival.then(|| route("rival", rival, false, "http", &[rule("/", "web", rival)])),
    ];
    all.into_iter().flatten().collect()
}

fn restriction(is_wanted: bool) -> Value {
    if is_wanted { json!({RESTRICTION: "digest"}) } else { json!({}) }
}

/// What lets a namespace's HTTPRoutes reach `lent`. It belongs in the other namespace.
pub fn grant(namespace: &str) -> Value {
    let from = json!([{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": namespace}]);
    json!({
        "apiVersion": "gateway.networking.k8s.io/v1beta1",
        "kind": "ReferenceGrant",
        "metadata": {"name": "lent"},
        "spec": {"from": from, "to": [{"group": "", "kind": "Service", "name": "lent"}]},
    })
}
