//! A new name reaches the name servers late, and a resolver remembers being asked too early.

use super::*;

const DELAY_MS: u64 = 6000;

#[test]
fn no_url_is_given_out_before_it_resolves() {
    isolated(&["leaderElection=false"], async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        world.control.configure(|cloudflare| cloudflare.dns_delay_ms = DELAY_MS).await.unwrap();
        world.app("web").await;
        let (patient, hasty) = (web(&world, "patient").await, web(&world, "hasty").await);
        let mut up = dev.start(&format!("up --port {} --url laptop", app.port));

        assert_has(&hasty.blocked("DnsPropagating").await.1, "name servers of example.com");
        assert!(hasty.status().await["url"].is_null());
        assert!(!world.resolves("hasty.example.com").await.unwrap());

        let of_up = async {
            up.prints("https://laptop.example.com").await;
            world.resolves("laptop.example.com").await.unwrap()
        };
        let of_tunnel = async {
            patient.ready().await;
            world.resolves("patient.example.com").await.unwrap()
        };
        assert_eq!(tokio::join!(of_up, of_tunnel), (true, true));
        hasty.ready().await;
        assert!(!world.resolves("hasty.example.com").await.unwrap(), "the resolver forgave a visitor who came early");
        assert!(world.events("patient").await.iter().all(|(reason, _)| reason != "DnsPropagating"));
        up.interrupt().await;

        // The next leader goes on waiting, until it finds that it cannot ask.
        world.control.configure(|cloudflare| cloudflare.dns_delay_ms = 3_600_000).await.unwrap();
        let slow = web(&world, "slow").await;
        slow.blocked("DnsPropagating").await;
        world.restart_operator().await;
        world.settle().await;
        slow.blocked("DnsPropagating").await;
        assert_eq!(condition(&patient.status().await, "Ready")["status"], "True");
        world.control.configure(|cloudflare| cloudflare.is_port_53_open = false).await.unwrap();
        slow.ready().await;
        web(&world, "unchecked").await.ready().await;
        assert_eq!(world.operator_log().await.matches("no answer on UDP port 53").count(), 1);
    });
}

#[test]
fn a_standing_wildcard_makes_every_slug_resolve_and_yields_to_a_tunnel() {
    const WILDCARD: &str = "*.example.com";
    let values = [
        "leaderElection=false",
        "driftIntervalSec=1",
        "standingWildcard=true",
        "domains[0].name=example.com",
        "domains[0].namespaces={shop}",
    ];
    isolated(&values, async |outside| {
        let world = outside.neighbour("shop").await;
        let kind = async || Some(world.cloudflare().await.record(WILDCARD)?.kind.clone());
        eventually("the wildcard", kind).await;
        world.control.configure(|cloudflare| cloudflare.dns_delay_ms = 2000).await.unwrap();
        world.resyncs(3).await;
        world.app("web").await;
        assert!(world.resolves("early.example.com").await.unwrap());
        web(&world, "early").await.ready().await;
        world.reaches("early.example.com", "web").await;

        let mut lookups = Traffic::default();
        let visitor = world.clone();
        lookups.repeat("any name".into(), move || {
            let (visitor, name) = (visitor.clone(), format!("n{}.example.com", rand::random::<u32>()));
            async move { visitor.resolves(&name).await.unwrap().then_some(()).ok_or(name) }
        });
        let all = Tunnel::create(&world, "all", json!({"hostname": WILDCARD, "service": {"name": "web"}})).await;
        world.reaches("anything.example.com", "web").await;
        all.remove().await;
        assert_eq!(kind().await.as_deref(), Some("AAAA"));
        lookups.stop().await.assert_none_failed();

        world.upgrade(&["standingWildcard=false"]).await;
        eventually("the wildcard to go", async || kind().await.is_none().then_some(())).await;
    });
}
