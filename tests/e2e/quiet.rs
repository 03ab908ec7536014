//! What the operator costs: three calls up, four down, and no write at rest.

use sandbox::Call;

use crate::support::*;

/// The operator's calls since this was made.
struct Tally(usize, usize);

impl Tally {
    async fn start(world: &World) -> Self {
        Self(world.calls().await.len(), world.control.kubernetes_calls().await.unwrap().len())
    }

    async fn cloudflare(&self, world: &World) -> Vec<Call> {
        world.calls().await.split_off(self.0)
    }

    /// The leader's own Lease aside.
    async fn writes(&self, world: &World) -> Vec<Call> {
        let kubernetes = world.control.kubernetes_calls().await.unwrap().split_off(self.1);
        let all = kubernetes.into_iter().chain(self.cloudflare(world).await);
        all.filter(|call| call.is_write() && !call.path.contains("/leases")).collect()
    }
}

fn methods(calls: &[Call]) -> Vec<&str> {
    let mut methods: Vec<&str> = calls.iter().map(|call| call.method.as_str()).collect();
    methods.sort();
    methods
}

#[test]
fn three_calls_up_four_down_and_none_for_a_heartbeat_or_a_restart() {
    isolated(&["driftIntervalSec=3600"], async |world| {
        world.bare_service("web").await;
        let up = Tally::start(&world).await;
        let spec = json!({"service": {"name": "web"}, "owner": "dev", "lease": {"timeoutSeconds": 600}});
        let tunnel = Tunnel::create(&world, "web", spec).await;
        tunnel.ready().await;
        assert_eq!(methods(&up.cloudflare(&world).await), ["POST", "POST", "PUT"]);

        for slug in ["a", "b", "c"] {
            Tunnel::create(&world, slug, local_spec("dev", slug)).await.ready().await;
        }
        world.settle().await;
        let rest = Tally::start(&world).await;
        for beat in 0..10 {
            tunnel.annotate("heartbeat", &beat.to_string()).await;
        }
        world.settle().await;
        assert_eq!(rest.cloudflare(&world).await, []);

        world.restart_operator().await;
        world.settle().await;
        let calls = rest.cloudflare(&world).await;
        assert!(calls.len() <= 7, "only bulk listings were expected: {calls:#?}");
        let mut writes = rest.writes(&world).await;
        // Those for the marker aside.
        let marker_events = world.events("marker").await.len();
        writes.retain(|call| !call.path.contains("/marker"));
        assert!(
            writes.len() <= marker_events && writes.iter().all(|call| call.path.ends_with("/events")),
            "{writes:#?}"
        );

        let down = Tally::start(&world).await;
        tunnel.remove().await;
        assert_eq!(methods(&down.cloudflare(&world).await), ["DELETE", "DELETE", "GET", "POST"]);
    });
}

/// Changes what the operator sets, in its Deployments and in their pods.
const MEDDLING_POLICY: &str = r#"
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: meddle}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    objectSelector: {matchLabels: {app.kubernetes.io/name: cloudflared}}
    resourceRules: [{apiGroups: [apps], apiVersions: [v1], resources: [deployments], operations: [CREATE, UPDATE]}]
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          [JSONPatch{op: "replace", path: "/spec/template/spec/containers/0/resources/requests/cpu", value: "1m"},
           JSONPatch{op: "add", path: "/spec/template/metadata/labels/meddled", value: "yes"}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: meddle}
spec: {policyName: meddle}
"#;

#[test]
fn nothing_is_written_at_rest_even_with_a_mutating_policy() {
    isolated(&["driftIntervalSec=1"], async |world| {
        world.apply(MEDDLING_POLICY).await.unwrap().ok().unwrap();
        world.bare_service("web").await;
        let meddled = eventually("the policy to take effect", async || {
            let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web"}})).await;
            tunnel.ready().await;
            let deployment = world.object("deployment/web-tunnel").await.unwrap();
            if deployment["spec"]["template"]["metadata"]["labels"]["meddled"] == "yes" {
                return Some(deployment);
            }
            tunnel.remove().await;
            None
        })
        .await;
        world.foreign_record("taken.example.com").await;
        Tunnel::create(&world, "local", local_spec("dev", "local")).await.ready().await;
        Tunnel::create(&world, "no-service", json!({"service": {"name": "none"}}))
            .await
            .blocked("ServiceNotFound")
            .await;
        Tunnel::create(&world, "taken", json!({"slug": "taken", "service": {"name": "web"}}))
            .await
            .blocked("DnsConflict")
            .await;
        Tunnel::create(&world, "failed", local_spec("dev", "local")).await.blocked("SlugConflict").await;
        world.resyncs(2).await;

        let rest = Tally::start(&world).await;
        for poke in 0..4 {
            // A change that means nothing to the Tunnels still wakes them.
            world.run_kubectl(&["annotate", "--overwrite", "service/web", &format!("poke={poke}")]).await;
            world.resyncs(1).await;
        }
        assert_eq!(rest.writes(&world).await, []);
        assert_eq!(
            world.object("deployment/web-tunnel").await.unwrap()["metadata"]["generation"],
            meddled["metadata"]["generation"]
        );
    });
}
