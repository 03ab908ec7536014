//! The chart as plain manifests, which is how Kustomize and Argo CD apply it.

use super::helm::{bare, helm, serve_example};
use crate::{cli::support::assert_has, support::*};

#[test]
fn a_rendered_chart_can_be_applied_again_and_again() {
    apply_repeatedly(None);
}

pub fn apply_repeatedly(versions: Option<Versions>) {
    isolated_with(bare(versions), async |world| {
        let apply = async |template: &[&str], tag: &str, flags: &[&str]| {
            let values = json!({"image": {"tag": tag}, "uninstall": {"deleteTunnels": true}});
            let manifests = helm(&world, template, values).await.ok().unwrap();
            let applied = world.run("kubectl", &[&["apply", "-f", "-"], flags].concat(), &manifests).await;
            let applied = applied.unwrap().ok().unwrap();
            world.until_rolled_out().await;
            applied
        };
        world.create_namespace(fixed::RELEASE_NAMESPACE).await.unwrap();
        apply(&["template"], "one", &[]).await;
        serve_example(&world).await;
        let before = world.cloudflare().await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "web.example.com", "/"), 200, "Hostname: web-");

        let revisions = [
            "get",
            "deployment,service,role,rolebinding",
            "-n",
            fixed::RELEASE_NAMESPACE,
            "-o=jsonpath={.items[*].metadata.resourceVersion}",
        ];
        let applied_once = world.run_kubectl(&revisions).await;
        apply(&["template"], "one", &[]).await;
        assert_eq!(world.run_kubectl(&revisions).await, applied_once);
        apply(&["template"], "two", &[]).await;
        apply(&["template"], "three", &["--server-side"]).await;
        assert_eq!(world.run_kubectl(&["get", "jobs", "--all-namespaces", "-o=name"]).await, "");

        // Rendered against a cluster, the chart has its hooks, and they must know that this is no uninstall.
        apply(&["template", "--dry-run=server", "--take-ownership"], "three", &["--server-side"]).await;
        let job = ["-n", fixed::RELEASE_NAMESPACE, "job/tunnel-operator-delete-tunnels-first"];
        world.run_kubectl(&[&["wait", "--for=condition=Failed"], &job[..]].concat()).await;
        assert_has(&world.run_kubectl(&[&["logs"], &job[..]].concat()).await, "nothing was deleted");

        world.settle().await;
        traffic.stop().await.assert_none_failed();
        assert_eq!(world.cloudflare().await, before);
    });
}
