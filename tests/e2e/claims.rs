//! One holder for each hostname, a strict quota, and no record taken from anyone.

use futures::future::join_all;

use crate::support::*;

/// The Ready reason of each, once it is ready or has been told why not.
async fn outcomes(tunnels: &[Tunnel]) -> Vec<String> {
    let reason = |status: &Value| condition(status, "Ready")["reason"].as_str().unwrap_or_default().to_owned();
    let decided = |status: &Value| ["Ready", "SlugConflict", "QuotaExceeded"].contains(&reason(status).as_str());
    join_all(tunnels.iter().map(async |tunnel| reason(&tunnel.status_where("decided", decided).await))).await
}

fn count(outcomes: &[String], reason: &str) -> usize {
    outcomes.iter().filter(|outcome| *outcome == reason).count()
}

async fn made_in_cloudflare(world: &World, tunnels: &[Tunnel]) -> usize {
    let uids = join_all(tunnels.iter().map(Tunnel::uid)).await;
    let cloudflare = world.cloudflare().await;
    cloudflare.tunnels.iter().filter(|made| uids.iter().any(|uid| made.name.ends_with(uid.as_str()))).count()
}

#[test]
fn twenty_race_for_one_slug_and_one_wins() {
    shared(async |world| {
        world.bare_service("web").await;
        let racers = join_all((0..20).map(async |racer| {
            let team = json!({"slug": world.namespace, "service": {"name": "web"}});
            let spec = if racer % 2 == 0 {
                team
            } else {
                local_spec(&format!("{}-{racer}", world.namespace), &world.namespace)
            };
            Tunnel::create(&world, &format!("racer-{racer}"), spec).await
        }))
        .await;

        let outcomes = outcomes(&racers).await;
        assert_eq!((count(&outcomes, "Ready"), count(&outcomes, "SlugConflict")), (1, 19));
        assert_eq!(made_in_cloudflare(&world, &racers).await, 1);
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;
    });
}

#[test]
fn twenty_race_for_a_quota_of_five_across_namespaces() {
    shared(async |world| {
        let (owner, other) = (&world.namespace, format!("{}-b", world.namespace));
        world.create_namespace(&other).await.unwrap();
        let mut racers = join_all((0..20).map(async |racer| {
            let (name, namespace) = (format!("{owner}-{racer}"), if racer % 2 == 0 { owner } else { &other });
            Tunnel::create_in(&world, namespace, &name, local_spec(owner, &name)).await
        }))
        .await;

        let first = outcomes(&racers).await;
        assert_eq!((count(&first, "Ready"), count(&first, "QuotaExceeded")), (5, 15));
        assert_eq!(made_in_cloudflare(&world, &racers).await, 5);
        let loser = first.iter().position(|outcome| outcome == "QuotaExceeded").unwrap();
        assert!(racers[loser].blocked("QuotaExceeded").await.1.contains("5/5"));

        racers.remove(first.iter().position(|outcome| outcome == "Ready").unwrap()).remove().await;
        eventually("a waiter to start", async || (count(&outcomes(&racers).await, "Ready") == 5).then_some(())).await;
        assert_eq!(made_in_cloudflare(&world, &racers).await, 5);
        join_all(racers.iter().map(Tunnel::remove)).await;
    });
}

#[test]
fn waiters_are_served_oldest_first_and_owners_may_not_wait() {
    shared(async |world| {
        world.bare_service("web").await;
        let spec = json!({"slug": world.namespace, "service": {"name": "web"}});
        let holder = Tunnel::create(&world, "holder", local_spec(&world.namespace, &world.namespace)).await;
        holder.ready().await;
        let older = Tunnel::create(&world, "z-older", spec.clone()).await;
        assert_eq!(older.blocked("SlugConflict").await.0, "Pending");
        let younger = Tunnel::create(&world, "a-younger", spec).await;
        younger.blocked("SlugConflict").await;
        let lurker = Tunnel::create(&world, "lurker", local_spec("lurker", &world.namespace)).await;
        assert_eq!(lurker.blocked("SlugConflict").await.0, "Failed");

        holder.delete().await;
        older.ready().await;
        younger.blocked("SlugConflict").await;
        younger.remove().await;
        older.remove().await;
        world.settle().await;
        assert_eq!(lurker.status().await["phase"], "Failed");
    });
}

#[test]
fn an_owner_may_wait_for_a_stopping_holder_but_not_for_its_heir() {
    shared(async |world| {
        world.bare_service("web").await;
        let slug = &world.namespace;
        let holder = Tunnel::create(&world, "holder", local_spec(slug, slug)).await;
        holder.ready().await;
        let heir = Tunnel::create(&world, "heir", json!({"slug": slug, "service": {"name": "web"}})).await;
        heir.blocked("SlugConflict").await;
        // Whether it is deleted alone or in a batch.
        let id = world.cloudflare().await.record(&holder.hostname().await).unwrap().id.clone();
        let refusal = || Fault::cloudflare(Effect::error(400, 1000));
        let alone = world.control.add_fault(refusal().path(&id)).await.unwrap();
        let batched = world.control.add_fault(refusal().body(&id)).await.unwrap();
        holder.delete().await;
        holder.blocked("DeletionFailed").await;

        let hopeful = Tunnel::create(&world, "hopeful", local_spec(slug, slug)).await;
        assert_eq!(hopeful.blocked("SlugConflict").await.0, "Pending");
        for fault in [alone, batched] {
            world.control.remove_fault(fault).await.unwrap();
        }
        holder.annotate("retry", "1").await;
        heir.ready().await;
        hopeful.status_where("failed", |status| status["phase"] == "Failed").await;
        heir.remove().await;
    });
}

#[test]
fn a_tunnel_that_fails_after_an_edit_holds_nothing() {
    shared(async |world| {
        let (owner, taken) = (&world.namespace, format!("{}-taken", world.namespace));
        Tunnel::create(&world, "holder", local_spec(owner, &taken)).await.ready().await;
        let tunnel = Tunnel::create(&world, "app", local_spec(owner, owner)).await;
        tunnel.ready().await;

        let unheard = Fault::kubernetes(Effect::LoseReply).path(format!("/{owner}/tunnels/app/status")).body("Failed");
        let fault = world.control.add_fault(unheard.times(1)).await.unwrap();
        tunnel.edit(json!({"slug": taken})).await;
        assert_eq!(tunnel.blocked("SlugConflict").await.0, "Failed");
        assert_eq!(world.control.remove_fault(fault).await.unwrap(), 1);
        assert!(world.object("secret/app-tunnel").await.is_none() && world.object("role/app-tunnel").await.is_none());
        assert_eq!(made_in_cloudflare(&world, &[tunnel]).await, 0);

        world.bare_service("web").await;
        Tunnel::create(&world, "next", json!({"slug": owner, "service": {"name": "web"}})).await.ready().await;
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;
    });
}

#[test]
fn a_foreign_record_is_left_intact() {
    shared(async |world| {
        world.bare_service("web").await;
        let hostname = format!("{}.example.com", world.namespace);
        let foreign = world.foreign_record(&hostname).await;

        let owned = Tunnel::create(&world, "owned", local_spec(&world.namespace, &world.namespace)).await;
        assert_eq!(owned.blocked("DnsConflict").await.0, "Failed");
        assert_eq!(made_in_cloudflare(&world, &[owned]).await, 0);

        let lurker = json!({"slug": world.namespace, "owner": world.namespace, "service": {"name": "none"}});
        assert_eq!(Tunnel::create(&world, "lurker", lurker).await.blocked("DnsConflict").await.0, "Failed");

        let spec = json!({"slug": world.namespace, "service": {"name": "web"}});
        let leaving = Tunnel::create(&world, "leaving", spec.clone()).await;
        assert_eq!(leaving.blocked("DnsConflict").await.0, "Pending");
        leaving.remove().await;
        assert_eq!(world.cloudflare().await.record(&hostname), Some(&foreign));

        let patient = Tunnel::create(&world, "patient", spec).await;
        patient.blocked("DnsConflict").await;
        world.delete_record(&hostname).await;
        patient.ready().await;
        patient.remove().await;
    });
}

#[test]
fn the_admins_domains_and_limits_decide() {
    let values = [
        "domains[0].name=example.org",
        "domains[1].name=www.example.com",
        "domains[1].namespaces={web}",
        "maxTunnels=3",
    ];
    isolated(&values, async |world| {
        let at = |hostname: &str| json!({"hostname": hostname, "owner": hostname, "local": {"port": 3000}});
        for (name, spec) in [("elsewhere", at("app.example.net")), ("reserved", local_spec("dev", "www"))] {
            assert_eq!(Tunnel::create(&world, name, spec).await.blocked("HostnameNotAllowed").await.0, "Failed");
        }

        world.create_namespace("web").await.unwrap();
        let first = Tunnel::create_in(&world, "web", "www", local_spec("dev", "www")).await;
        first.ready().await;
        Tunnel::create(&world, "other-zone", at("app.example.org")).await.ready().await;
        Tunnel::create(&world, "slug", local_spec("dev", "app")).await.ready().await;
        assert_eq!(world.cloudflare().await.record("app.example.org").unwrap().zone_id, fixed::OTHER_ZONE_ID);

        let fourth = Tunnel::create(&world, "fourth", local_spec("dev", "fourth")).await;
        assert_eq!(fourth.blocked("CapacityExceeded").await.0, "Pending");
        first.delete().await;
        fourth.ready().await;
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;

        world.bare_service("web").await;
        let routes = |count| {
            (0..count).map(|index| json!({"slug": format!("r{index}"), "service": {"name": "web"}})).collect::<Value>()
        };
        let greedy = Tunnel::create(&world, "greedy", json!({"owner": "dev", "routes": routes(11)})).await;
        assert!(greedy.blocked("QuotaExceeded").await.1.contains("at most 10 hostnames"));

        // A full zone is found out in a few calls, and not once for each record.
        world.control.configure(|settings| settings.record_quota = 3).await.unwrap();
        let calls = world.calls().await.len();
        let wide = Tunnel::create(&world, "wide", json!({"routes": routes(64)})).await;
        assert!(wide.blocked("CloudflareError").await.1.contains("81045"));
        assert!(world.calls().await.len() - calls < 40);
        wide.remove().await;

        // Reserving a name takes it from the Tunnel that has it, once the admin confirms.
        let squatter = Tunnel::create(&world, "squatter", json!({"slug": "shop", "service": {"name": "web"}})).await;
        squatter.ready().await;
        world.upgrade(&["domains[0].name=shop.example.com", "domains[0].namespaces={web}"]).await;
        world.upgrade(&[&squatter.confirmation().await]).await;
        squatter.blocked("HostnameNotAllowed").await;
        Tunnel::create_in(&world, "web", "shop", local_spec("dev", "shop")).await.ready().await;
    });
}
