//! Things that tests do to the cluster.

use k8s_openapi::api::authorization::v1::SubjectAccessReview;
use sandbox::World;
use serde_json::{Value, json};

use super::{Authority, objects};

pub trait Cluster {
    /// Runs kubectl, which must succeed.
    async fn run_kubectl(&self, args: &[&str]) -> String;
    /// Runs helm, which must succeed.
    async fn run_helm(&self, args: &[&str]) -> String;
    /// `kubectl get KIND/NAME` as JSON.
    async fn object(&self, reference: &str) -> Option<Value>;
    /// All of a KIND in the namespace.
    async fn objects(&self, kind: &str) -> Vec<Value>;
    /// Applies one object.
    async fn put(&self, object: Value);
    /// Applies a Secret whose values are text.
    async fn put_secret(&self, name: &str, data: Value);
    /// A Service with no pods behind it, which is enough for a Tunnel to become ready.
    async fn bare_service(&self, name: &str);
    /// A Service on port 80, and an echo app behind it whose page starts with `Hostname: NAME-`.
    async fn app(&self, name: &str);
    /// The same over HTTPS, with a certificate for `NAME.internal`.
    async fn https_app(&self, name: &str, authority: &Authority);
    /// Puts these certificates in the Secret `ca`.
    async fn trust(&self, pem: &str);
    /// The reason and the note of each Event about an object.
    async fn events(&self, name: &str) -> Vec<(String, String)>;
    /// Lets a user run tunnels in the namespace, and waits until that counts.
    async fn grant_developer(&self, user: &str);
    /// Makes a namespace, and gives the same world with that one as its default.
    async fn neighbour(&self, namespace: &str) -> World;
}

impl Cluster for World {
    async fn run_kubectl(&self, args: &[&str]) -> String {
        self.kubectl(args).await.unwrap().ok().unwrap()
    }

    async fn run_helm(&self, args: &[&str]) -> String {
        self.helm(args).await.unwrap().ok().unwrap()
    }

    async fn object(&self, reference: &str) -> Option<Value> {
        objects::get(self, reference).await
    }

    async fn objects(&self, kind: &str) -> Vec<Value> {
        objects::list(self, kind).await
    }

    async fn put(&self, object: Value) {
        objects::apply(self, &object).await;
    }

    async fn put_secret(&self, name: &str, data: Value) {
        self.put(json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data})).await;
    }

    async fn bare_service(&self, name: &str) {
        let spec = json!({"selector": {"app": name}, "ports": [{"name": "http", "port": 80}]});
        self.put(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec})).await;
    }

    async fn app(&self, name: &str) {
        let container = json!({
            "name": "app",
            "image": "traefik/whoami",
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        });
        self.put(json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": format!("{name}-pod-{}", self.namespace), "labels": {"app": name}},
            "spec": {"containers": [container], "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}}},
        }))
        .await;
        self.bare_service(name).await;
    }

    async fn https_app(&self, name: &str, authority: &Authority) {
        let (certificate, key) = authority.issue(&format!("{name}.internal"));
        let data = json!({"tls.crt": certificate, "tls.key": key});
        self.put_secret(name, data).await;
        let container = json!({
            "name": "app",
            "image": "traefik/whoami",
            "args": ["--cert=/tls/tls.crt", "--key=/tls/tls.key"],
            "volumeMounts": [{"name": "tls", "mountPath": "/tls"}],
        });
        self.put(json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": format!("{name}-pod-{}", self.namespace), "labels": {"app": name}},
            "spec": {"containers": [container], "volumes": [{"name": "tls", "secret": {"secretName": name}}]},
        }))
        .await;
        self.bare_service(name).await;
    }

    async fn trust(&self, pem: &str) {
        let data = json!({"ca.crt": pem});
        self.put_secret("ca", data).await;
    }

    async fn events(&self, name: &str) -> Vec<(String, String)> {
        let events: kube::Api<k8s_openapi::api::core::v1::Event> =
            kube::Api::namespaced(self.client.clone(), &self.namespace);
        let about = kube::api::ListParams::default().fields(&format!("involvedObject.name={name}"));
        let events = events.list(&about).await.unwrap();
        events.into_iter().map(|event| (event.reason.unwrap(), event.message.unwrap())).collect()
    }

    async fn grant_developer(&self, user: &str) {
        self.put(json!({
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "RoleBinding",
            "metadata": {"name": user},
            "roleRef": {"kind": "ClusterRole", "name": "tunnel-operator-developer"},
            "subjects": [{"kind": "User", "name": user}],
        }))
        .await;
        let action = json!({"verb": "create", "group": "tunnel-operator.dev", "resource": "tunnels", "namespace": self.namespace});
        let review: SubjectAccessReview =
            serde_json::from_value(json!({"spec": {"user": user, "resourceAttributes": action}})).unwrap();
        let reviews = kube::Api::all(self.client.clone());
        let allowed =
            async || reviews.create(&Default::default(), &review).await.unwrap().status.filter(|it| it.allowed);
        super::eventually("the binding to count", allowed).await;
    }

    async fn neighbour(&self, namespace: &str) -> World {
        self.create_namespace(namespace).await.unwrap();
        World { namespace: namespace.into(), ..self.clone() }
    }
}
