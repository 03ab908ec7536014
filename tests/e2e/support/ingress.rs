//! Ingresses of the chart's class.

use serde_json::{Value, json};

/// Each path is a prefix, with the Service that it leads to.
pub fn ingress(name: &str, host: &str, paths: &[(&str, &str)]) -> Value {
    let path = |(path, service): &(&str, &str)| json!({"path": path, "pathType": "Prefix", "backend": {"service": {"name": service, "port": {"number": 80}}}});
    let rule = json!({"host": host, "http": {"paths": paths.iter().map(path).collect::<Vec<_>>()}});
    json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "Ingress",
        "metadata": {"name": name},
        "spec": {"ingressClassName": "cloudflare-tunnel", "rules": [rule]},
    })
}

/// It asks nginx for a login, which the operator cannot enforce.
pub fn restricted_ingress(name: &str, host: &str, path: &str) -> Value {
    let mut ingress = ingress(name, host, &[(path, "web")]);
    ingress["metadata"]["annotations"] = json!({"nginx.ingress.kubernetes.io/auth-type": "digest"});
    ingress["spec"]["rules"][0]["http"]["paths"][0]["pathType"] = json!("ImplementationSpecific");
    ingress
}
