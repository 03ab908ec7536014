//! Trouble stays with the hostname, owner or namespace that has it.

use futures::future::join_all;
use k8s_openapi::api::{core::v1::Event, networking::v1::Ingress};
use kube::Api;
use sandbox::RateLimit;

use super::serving::routes;
use crate::support::*;

#[test]
fn bad_hostnames_cost_little_and_hold_up_no_other() {
    isolated(&["domains[0].name=example.org", "connector.drainSec=1"], async |world| {
        world.app("web").await;
        let names: Vec<String> = (0..95).map(|number| format!("old-{number}")).collect();
        let mut slugs: Vec<&str> = names.iter().map(String::as_str).collect();
        for slug in &slugs {
            world.foreign_record(&format!("{slug}.example.com")).await;
        }
        world.control.configure(|settings| settings.hidden_zones = vec!["example.org".into()]).await.unwrap();

        let before = world.calls().await.len();
        let tunnel = Tunnel::create(&world, "many", routes(&slugs)).await;
        tunnel.blocked("DnsConflict").await;
        slugs.push("new");
        let mut spec = routes(&slugs);
        spec["routes"][0] = json!({"hostname": "a.example.org", "service": {"name": "web"}});
        tunnel.edit(spec).await;
        world.reaches("new.example.com", "web").await;
        let calls = world.calls().await.len() - before;
        println!("{calls} calls");
        assert!(calls < 30, "{:#?}", world.calls().await);

        tunnel.remove().await;
        let cloudflare = world.cloudflare().await;
        assert_eq!((cloudflare.tunnels.len(), cloudflare.records.len()), (0, 95));
    });
}

#[test]
fn an_owner_who_edits_without_pause_stops_no_drift_repair() {
    isolated(&["driftIntervalSec=2"], async |world| {
        let limit = RateLimit { quota: 70, window_seconds: 5 };
        world.control.configure(|settings| settings.rate_limit = Some(limit)).await.unwrap();
        let other = world.neighbour("other").await;
        Tunnel::create(&other, "quiet", local_spec("quiet", "quiet")).await.ready().await;
        let create = async |name: &str| Tunnel::create(&world, name, local_spec("busy", name)).await;
        let busy = join_all(["a", "b", "c", "d", "e"].map(create)).await;
        join_all(busy.iter().map(Tunnel::ready)).await;

        let edits = async {
            for port in 1.. {
                join_all(busy.iter().map(|tunnel| tunnel.edit(json!({"local": {"port": port}})))).await;
                tokio::time::sleep(seconds(1) / 2).await;
            }
        };
        let repair = async {
            let puts = async || world.calls().await.iter().filter(|call| call.method == "PUT").count();
            eventually("the budget to be spent", async || (puts().await > 60).then_some(())).await;
            world.delete_record("quiet.example.com").await;
            eventually("its repair", async || world.cloudflare().await.record("quiet.example.com").map(drop)).await;
        };
        tokio::select! { () = edits => unreachable!(), () = repair => {} }
    });
}

#[test]
fn a_namespace_with_many_events_to_send_holds_up_no_other() {
    isolated(&[], async |world| {
        let other = world.neighbour("other").await;
        world.scale_operator(0).await;
        let ingresses: Api<Ingress> = Api::default_namespaced(world.client.clone());
        for number in 0..100 {
            let mut noisy = ingress(&format!("n{number}"), "", &[("/", "web")]);
            let rule = |label| json!({"host": format!("label-{label}"), "http": noisy["spec"]["rules"][0]["http"]});
            noisy["spec"]["rules"] = (0..10).map(rule).collect();
            ingresses.create(&Default::default(), &serde_json::from_value(noisy).unwrap()).await.unwrap();
        }
        world.scale_operator(1).await;
        let events: Api<Event> = Api::default_namespaced(world.client.clone());
        let first = kube::api::ListParams::default().limit(1);
        eventually("the first Event", async || events.list(&first).await.unwrap().items.pop()).await;
        other.put(ingress("site", "site.example.com", &[("/", "web")])).await;

        let sent_before = eventually("its Tunnel", async || {
            let calls = world.control.kubernetes_calls().await.unwrap();
            let made =
                calls.iter().position(|call| call.is_write() && call.path.ends_with("/other/tunnels/ingress"))?;
            Some(calls[..made].iter().filter(|call| call.path.ends_with("/events")).count())
        });
        let sent_before = sent_before.await;
        assert!(sent_before < 900, "it waited for {sent_before} Events");
    });
}

#[test]
fn only_a_manager_may_spend_another_owners_quota() {
    shared(async |world| {
        let bind = async |role: &str| {
            let role = format!("--clusterrole={role}");
            world.run_kubectl(&["create", "rolebinding", &role[14..], &role, "--user=dev-b@example.com"]).await;
        };
        let create = async |name: &str, spec: Value| {
            let args = ["--context=dev-b", "create", "--dry-run=server", "-f", "-"];
            world.kubectl_with_input(&args, &Tunnel::manifest(name, &spec).to_string()).await.unwrap()
        };
        bind("edit").await;
        eventually("the right to edit", async || create("team", routes(&["team"])).await.ok().ok()).await;
        assert!(create("own", local_spec("dev-b@example.com", "own")).await.success);
        let refusal = create("theirs", local_spec("dev-a@example.com", "theirs")).await.stderr;
        assert!(refusal.contains("which has the verb assign"), "{refusal}");

        bind(refusal.split("ClusterRole ").nth(1).unwrap().split(',').next().unwrap()).await;
        let theirs = async || create("theirs", local_spec("dev-a@example.com", "theirs")).await.ok().ok();
        eventually("the right to name an owner", theirs).await;
    });
}
