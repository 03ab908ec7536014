//! An uninstall that cannot go on says how to, and what it says works.

use super::helm::{bare, helm, serve_example};
use crate::{cli::support::assert_has, support::*};

const UNINSTALL: [&str; 4] = ["uninstall", fixed::RELEASE, "--namespace", fixed::RELEASE_NAMESPACE];

#[test]
fn each_dead_end_names_its_way_out() {
    leave_each_dead_end(None);
}

pub fn leave_each_dead_end(versions: Option<Versions>) {
    isolated_with_within(seconds(480), bare(versions), async |world| {
        let install = async |values| helm(&world, &["install", "--create-namespace"], values).await.ok().unwrap();
        let refusal = async || {
            let refused = world.helm(&UNINSTALL).await.unwrap();
            assert!(!refused.success, "{refused:?}");
            println!("{}{}", refused.stdout, refused.stderr);
            refused.stdout + &refused.stderr
        };
        let follow_advice_and_set = async |message: &str, values| {
            let rollback = message.split('`').find(|part| part.starts_with("helm rollback")).unwrap();
            world.run("sh", &["-c", rollback], "").await.unwrap().ok().unwrap();
            helm(&world, &["upgrade", "--reuse-values"], values).await.ok().unwrap();
            world.until_rolled_out().await;
        };

        install(json!({"image": {"repository": "no-such-image"}})).await;
        assert_has(&refusal().await, "image-did-not-run-retry-or-use-no-hooks");
        world.run_helm(&[&UNINSTALL[..], &["--no-hooks"]].concat()).await;

        install(json!({})).await;
        serve_example(&world).await;
        let message = refusal().await;
        assert_has(&message, &format!("or set uninstall.deleteTunnels=true: {}/web", world.namespace));
        assert!(world.page("web.example.com").await.is_some());
        follow_advice_and_set(&message, json!({"uninstall": {"deleteTunnels": true}})).await;

        world.run_kubectl(&["apply", "-f", "examples/ingress.yaml"]).await;
        world.reaches("blog.example.com", "web").await;
        let message = refusal().await;
        assert_has(&message, "set ingressClass.enabled=false");
        follow_advice_and_set(&message, json!({"ingressClass": {"enabled": false}, "standingWildcard": true})).await;
        Tunnel::named(&world, &world.namespace, "ingress").gone().await;

        let report = ["get", "configmap", "tunnel-operator-default", "-n", "kube-public", "-o=jsonpath={.data.report}"];
        let until_leftovers = async |are_there: bool| {
            eventually("the report", async || {
                (world.run_kubectl(&report).await.contains("leftovers") == are_there).then_some(())
            })
            .await;
        };
        until_leftovers(true).await;
        let message = refusal().await;
        assert_has(&message, "set standingWildcard=false");
        follow_advice_and_set(&message, json!({"standingWildcard": false})).await;
        until_leftovers(false).await;

        world.run_helm(&UNINSTALL).await;
        assert!(world.cloudflare().await.is_empty());
    });
}
