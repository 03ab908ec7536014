//! Zones that take a record and serve nothing, and tokens that see too little.

use sandbox::ZoneState;

use super::*;

const WEB: &str = "web.example.com";
const VALUES: [&str; 2] = ["leaderElection=false", "driftIntervalSec=1"];

async fn set_state(world: &World, state: Option<ZoneState>) {
    let states = state.map(|state| (fixed::BASE_DOMAIN.into(), state)).into_iter().collect();
    world.control.configure(|cloudflare| cloudflare.zone_states = states).await.unwrap();
}

#[test]
fn a_zone_that_is_not_served_has_a_reason_that_clears_by_itself() {
    isolated(&VALUES, async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        world.app("web").await;
        let tunnel = web(&world, "web").await;
        for (state, reason, remedy) in [
            (ZoneState::Pending, "ZonePending", "set its name servers at the registrar to ns.sandbox.test"),
            (ZoneState::Paused, "ZonePaused", "enable it on the zone's Overview page"),
            (ZoneState::Partial, "ZonePartial", "cdn.cloudflare.net, or convert the zone"),
        ] {
            tunnel.ready().await;
            set_state(&world, Some(state)).await;
            assert_has(&tunnel.blocked(reason).await.1, remedy);
            assert_eq!(world.visit(WEB, "/").await.unwrap().status, 530);
            dev.until_doctor_says(remedy).await;
            assert_has(&dev.refused(&format!("up --port {}", app.port)).await, reason);
            if state != ZoneState::Partial {
                set_state(&world, None).await;
            }
        }
        world.control.configure(|cloudflare| cloudflare.partial_hostnames.push(WEB.into())).await.unwrap();
        tunnel.ready().await;
        world.reaches(WEB, "web").await;
        set_state(&world, None).await;
        dev.until_doctor_says("Cloudflare answers for example.com").await;
    });
}

#[test]
fn a_delegated_name_is_not_ready_and_an_international_zone_is_found() {
    let international = format!("domains[1].name={}", fixed::INTERNATIONAL_DOMAIN);
    isolated(&[VALUES[0], VALUES[1], "domains[0].name=dev.example.com", &international], async |world| {
        let dev = Developer::new(&world).await;
        world.app("web").await;
        let at = async |name: &str, hostname: &str| {
            Tunnel::create(&world, name, json!({"hostname": hostname, "service": {"name": "web"}})).await
        };
        let earlier = at("earlier", "a.dev.example.com").await;
        earlier.ready().await;
        world.add_record("NS", "dev.example.com", "ns.example.net", Value::Null).await;
        let later = at("later", "b.dev.example.com").await;
        for tunnel in [&earlier, &later] {
            assert_has(&tunnel.blocked("NameDelegated").await.1, "NS records delegate");
        }
        dev.until_doctor_says("NS records delegate dev.example.com").await;
        world.delete_record("dev.example.com").await;
        for tunnel in [&earlier, &later] {
            tunnel.ready().await;
        }

        let shop = format!("shop.{}", fixed::INTERNATIONAL_DOMAIN);
        at("shop", &shop).await.ready().await;
        world.reaches(&shop, "web").await;
    });
}

#[test]
fn a_token_that_is_listed_nothing_does_not_look_healthy() {
    isolated(&VALUES, async |world| {
        let dev = Developer::new(&world).await;
        let permit =
            async |may: bool| world.control.configure(|cloudflare| cloudflare.tunnel_permission = may).await.unwrap();
        permit(false).await;
        dev.until_doctor_says("cannot manage tunnels").await;
        assert_has(&dev.start("doctor").fails().await, "1 of 10 checks failed");
        world.app("web").await;
        let tunnel = web(&world, "web").await;
        assert_has(&tunnel.blocked("CloudflareUnauthorized").await.1, "give it the permission");
        permit(true).await;
        tunnel.ready().await;
        dev.until_doctor_says("the operator can publish").await;

        // Taking the right away again harms nothing that serves.
        world.reaches(WEB, "web").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, WEB, "/"), 200, "Hostname: web");
        permit(false).await;
        tunnel.degraded("CloudflareUnauthorized").await;

        world
            .control
            .configure(|cloudflare| (cloudflare.tokens, cloudflare.lockout_after) = (Vec::new(), Some(0)))
            .await
            .unwrap();
        let is_locked_out =
            async || world.operator_log().await.contains("Too many authentication failures").then_some(());
        eventually("the lock-out to be told from a rate limit", is_locked_out).await;
        traffic.stop().await.assert_none_failed();
    });
}
