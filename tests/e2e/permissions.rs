//! What a developer may do on a shared cluster, and what they may not.

use crate::support::*;

fn manifest(name: &str, mut metadata: Value, spec: Value) -> String {
    let mut tunnel = Tunnel::manifest(name, &spec);
    metadata["name"] = json!(name);
    tunnel["metadata"] = metadata;
    tunnel.to_string()
}

async fn act(world: &World, context: &str, args: &[&str], input: &str) -> Result<String, String> {
    let output = world.kubectl_with_input(&[&["--context", context], args].concat(), input).await.unwrap();
    if output.success { Ok(output.stdout) } else { Err(output.stderr) }
}

fn assert_refused(outcome: Result<String, String>, expected: &str) {
    assert!(outcome.as_ref().is_err_and(|message| message.contains(expected)), "expected {expected:?}: {outcome:?}");
}

#[test]
fn a_developer_is_kept_to_their_own_tunnels() {
    shared(async |world| {
        world.run_kubectl(&["apply", "-f", "examples/developers.yaml"]).await;
        world.bare_service("web").await;
        let own = |owner: &str| json!({"owner": owner, "local": {"port": 3000}, "lease": {"timeoutSeconds": 600}});
        let create =
            async |context: &str, manifest: String| act(&world, context, &["create", "-f", "-"], &manifest).await;
        for (context, name) in [("dev-a", "mine"), ("dev-cert", "theirs")] {
            let manifest = manifest(name, json!({}), own(&format!("{context}@example.com")));
            eventually("the binding to take effect", async || create(context, manifest.clone()).await.ok()).await;
        }
        let tunnels = [
            Tunnel::named(&world, &world.namespace, "mine"),
            Tunnel::named(&world, &world.namespace, "theirs"),
            Tunnel::create(&world, "team", json!({"service": {"name": "web"}})).await,
        ];
        for tunnel in &tunnels {
            tunnel.ready().await;
        }

        let me = own("dev-a@example.com");
        let owner_reference = json!([{"apiVersion": "v1", "kind": "Service", "name": "web", "uid": "0"}]);
        let creations = [
            (json!({}), own("dev-b@example.com"), "set spec.owner to your own username, dev-a@example.com"),
            (json!({}), json!({"service": {"name": "web"}}), "set spec.owner to your own username"),
            (
                json!({}),
                json!({"service": {"name": "web"}, "className": "other"}),
                "set spec.owner to your own username",
            ),
            (json!({"finalizers": ["example.com/stay"]}), me.clone(), "finalizers"),
            (json!({"ownerReferences": owner_reference}), me.clone(), "owner references"),
            (json!({"annotations": {"tunnel-operator.dev/release": "true"}}), me, "only the heartbeat"),
        ];
        for (metadata, spec, expected) in creations {
            assert_refused(create("dev-a", manifest("bad", metadata, spec)).await, expected);
        }

        let as_a = async |args: &[&str]| act(&world, "dev-a", args, "").await;
        let forbidden: [(&[&str], &str); 12] = [
            (&["delete", "tunnel/theirs"], "this Tunnel is not yours"),
            (&["delete", "tunnel/team"], "this Tunnel is not yours"),
            (&["annotate", "tunnel/theirs", "tunnel-operator.dev/heartbeat=1"], "this Tunnel is not yours"),
            (&["patch", "tunnel/team", "--type=merge", "-p", r#"{"spec":{"slug":"x"}}"#], "this Tunnel is not yours"),
            (&["patch", "tunnel/mine", "--type=merge", "-p", r#"{"metadata":{"finalizers":null}}"#], "finalizers"),
            (
                &[
                    "patch",
                    "tunnel/mine",
                    "--subresource=status",
                    "--type=merge",
                    "-p",
                    r#"{"status":{"tunnelId":"x"}}"#,
                ],
                "forbidden",
            ),
            (&["annotate", "tunnel/mine", "tunnel-operator.dev/release=true"], "only the heartbeat"),
            (&["delete", "tunnel/mine", "--cascade=orphan"], "orphan"),
            (&["get", "secret/theirs-tunnel"], "forbidden"),
            (&["get", "secret/team-tunnel"], "forbidden"),
            (&["get", "secrets"], "forbidden"),
            (&["get", "tunnels", "--namespace=kube-system"], "forbidden"),
        ];
        for (args, expected) in forbidden {
            assert_refused(as_a(args).await, expected);
        }

        // Nor may an owner take away what an admin has put there.
        tunnels[0].annotate("retry", "1").await;
        assert_refused(as_a(&["annotate", "tunnel/mine", "tunnel-operator.dev/retry-"]).await, "only the heartbeat");
        as_a(&["get", "secret/mine-tunnel"]).await.unwrap();
        as_a(&["annotate", "tunnel/mine", "tunnel-operator.dev/heartbeat=1", "example.com/note=hi"]).await.unwrap();
        as_a(&["delete", "tunnel/mine", "--cascade=foreground"]).await.unwrap();
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;
    });
}

#[test]
fn those_who_may_edit_a_namespace_manage_its_tunnels() {
    shared(async |world| {
        world.run_kubectl(&["create", "rolebinding", "gitops", "--clusterrole=edit", "--user=gitops"]).await;
        let as_gitops =
            async |args: &[&str], input: &str| act(&world, "admin", &[&["--as=gitops"], args].concat(), input).await;
        let team = manifest("team", json!({}), json!({"service": {"name": "none"}}));
        eventually("the binding to take effect", async || as_gitops(&["apply", "-f", "-"], &team).await.ok()).await;
        Tunnel::create(&world, "owned", local_spec(&world.namespace, &world.namespace)).await.ready().await;

        as_gitops(&["annotate", "tunnel/owned", "tunnel-operator.dev/retry=1"], "").await.unwrap();
        as_gitops(&["delete", "tunnels", "--all"], "").await.unwrap();
        assert!(world.object("tunnel/owned").await.is_none());
    });
}

#[test]
fn the_service_proxy_gives_a_user_with_no_rights_no_metrics() {
    shared(async |world| {
        let path = |port: &str, route: &str| {
            format!("/api/v1/namespaces/{}/services/{}:{port}/proxy/{route}", fixed::RELEASE_NAMESPACE, fixed::RELEASE)
        };
        let get = async |port, route| act(&world, "dev-b", &["get", "--raw", &path(port, route)], "").await;
        assert_eq!(get("8081", "readyz").await.unwrap(), r#"{"ok":true}"#);
        assert_refused(get("8081", "metrics").await, "NotFound");
        for port in ["8080", "http"] {
            assert_refused(get(port, "metrics").await, "Forbidden");
        }
        let post = act(&world, "dev-b", &["create", "--raw", &path("8080", "metrics"), "-f", "-"], "").await;
        assert_refused(post, "Forbidden");
        assert_eq!(world.metric("leader ").await, 1.0);
    });
}

#[test]
fn a_deployer_is_told_how_to_become_a_manager_and_the_chart_can_name_managers_and_plugin_users() {
    let values = [
        "managers[0].kind=Group,managers[0].name=it's \"ops\"",
        "managers[1].kind=ServiceAccount,managers[1].name=argo,managers[1].namespace=gitops",
        "managers[2].kind=User,managers[2].name=pipeline",
        "pluginUsers[0].kind=User,pluginUsers[0].name=dev-a@example.com",
    ];
    isolated(&values, async |world| {
        let verbs = "--verb=get,list,watch,create,update,patch,delete,deletecollection";
        world.run_kubectl(&["create", "role", "deploy", verbs, "--resource=tunnels,services,deployments"]).await;
        world.run_kubectl(&["create", "rolebinding", "deploy", "--role=deploy", "--group=system:authenticated"]).await;
        let deploy = async |who: &[&str]| {
            act(&world, "admin", &[who, &["apply", "--dry-run=server", "-f", "examples/service.yaml"]].concat(), "")
                .await
        };
        let remedy = format!(
            "to make a Tunnel with no owner, an admin must bind you to the ClusterRole tunnel-operator-manager, \
             which has the verb manage, in namespace {}, or add you to the chart value managers",
            world.namespace
        );
        eventually("the refusal", async || deploy(&["--as=ci"]).await.err().filter(|why| why.contains(&remedy))).await;
        assert_refused(deploy(&["--as=system:serviceaccount:other:argo"]).await, &remedy);
        deploy(&["--as=pipeline"]).await.unwrap();
        deploy(&["--as=system:serviceaccount:gitops:argo"]).await.unwrap();
        deploy(&["--as=ci", r#"--as-group=it's "ops""#]).await.unwrap();
        world.run_kubectl(&["create", "rolebinding", "ci", "--clusterrole=tunnel-operator-manager", "--user=ci"]).await;
        eventually("the binding to take effect", async || deploy(&["--as=ci"]).await.ok()).await;

        let doctor = async |context| {
            world.run("kubectl", &["tunnel", "doctor", "-n", &world.namespace, "--context", context], "").await.unwrap()
        };
        doctor("dev-a").await.ok().unwrap();
        assert!(doctor("dev-b").await.stdout.contains("add you to its pluginUsers"));
    });
}
