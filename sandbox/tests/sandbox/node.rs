//! The node runs pods as a kubelet would.

use k8s_openapi::api::core::v1::Service;
use kube::Api;
use sandbox::{
    Signal, World,
    test::{eventually, shared},
};

const WEB: &str = "
apiVersion: v1
kind: Pod
metadata: {name: web, labels: {app: web}}
spec:
  containers:
    - name: web
      image: traefik/whoami
      args: [--port=8000, --name=$(GREETING)]
      env: [{name: GREETING, valueFrom: {secretKeyRef: {name: greeting, key: text}}}]
      ports: [{name: http, containerPort: 8000}]
      readinessProbe: {httpGet: {port: http}}
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec: {selector: {app: web}, ports: [{port: 80, targetPort: http}]}
";

async fn kubectl(world: &World, line: &str) -> String {
    world.kubectl(&line.split(' ').collect::<Vec<_>>()).await.unwrap().ok().unwrap()
}

async fn until_container(world: &World, pod: &str, field: &str, value: &str) {
    kubectl(
        world,
        &format!("wait pod/{pod} --timeout=60s --for=jsonpath={{.status.containerStatuses[0].{field}}}={value}"),
    )
    .await;
}

#[test]
fn a_pod_waits_for_its_secret_serves_restarts_and_stops() {
    shared(async |world| {
        world.apply(WEB).await.unwrap().ok().unwrap();
        until_container(&world, "web", "state.waiting.reason", "CreateContainerConfigError").await;
        kubectl(&world, "create secret generic greeting --from-literal=text=hello").await;

        let service = Api::<Service>::default_namespaced(world.client.clone()).get("web").await.unwrap();
        let url = format!("http://{}", service.spec.unwrap().cluster_ip.unwrap());
        let page = eventually("the page", async || world.http.get(&url).send().await.ok()?.text().await.ok()).await;
        assert!(page.starts_with("Name: hello\nHostname: web\n"), "{page}");

        world.control.signal_pod(&world.namespace, "web", Signal::Stop).await.unwrap();
        until_container(&world, "web", "ready", "false").await;
        world.control.signal_pod(&world.namespace, "web", Signal::Kill).await.unwrap();
        until_container(&world, "web", "restartCount", "1").await;
        kubectl(&world, "delete pod web --timeout=20s").await;
    });
}

#[test]
fn a_job_completes_and_an_unknown_image_waits() {
    shared(async |world| {
        kubectl(&world, "create job version --image=cloudflare/cloudflared:2026.10.2 -- cloudflared --version").await;
        kubectl(&world, "wait job/version --for=condition=Complete --timeout=60s").await;
        let pod = kubectl(&world, "get pods --output=jsonpath={.items[0].metadata.name}").await;
        assert!(world.control.pod_logs(&world.namespace, &pod).await.unwrap().contains("2026.10.2"));
        assert!(kubectl(&world, "logs job/version").await.contains("2026.10.2"));

        kubectl(&world, "run other --image=nginx").await;
        until_container(&world, "other", "state.waiting.reason", "ErrImagePull").await;
    });
}
