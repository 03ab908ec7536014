//! A login for one of a Gateway's hostnames, and the address inside the cluster.

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const OPEN: &str = "open.apps.example.com";
const STAFF: &str = "staff.apps.example.com";

#[test]
fn a_login_closes_its_hostname_alone_wherever_the_request_comes_from() {
    with_gateways(&[TRUSTED, "gateway.clusterAddresses={platform/shared}"], async |world| {
        let platform = platform(&world).await;
        let address = programmed(&platform, "shared").await["addresses"][0]["value"].as_str().unwrap().to_owned();
        let inside = async |hostname: &str| {
            let request = world.http.get(format!("http://{address}/")).header("host", hostname);
            let reply = request.header("cf-connecting-ip", "192.0.2.1").send().await.ok()?;
            Some((reply.status().as_u16(), reply.text().await.ok()?))
        };
        world.app("web").await;
        for (name, hostname) in [("open", OPEN), ("staff", STAFF)] {
            world.put(route(&platform, name, hostname, "web")).await;
            world.reaches(hostname, "web").await;
            let (_, page) =
                eventually("the page", async || inside(hostname).await.filter(|(status, _)| *status == 200)).await;
            assert!(!page.contains("192.0.2.1") && page.contains("X-Forwarded-Proto: http\r"), "{page}");
        }
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, OPEN, "/"), 200, "Hostname: web-");
        let staff = |access: &str| with_login(route(&platform, "staff", STAFF, "web"), access);

        let outage = world.control.add_fault(Fault::cloudflare(Effect::status(503))).await.unwrap();
        world.put(staff("emails: [one@example.com, two@example.com]")).await;
        world.gets(STAFF, 403).await;
        world.control.remove_fault(outage).await.unwrap();
        world.gets_as("two@example.com", STAFF, 200).await;
        world.gets(STAFF, 302).await;
        public_because(&world, "staff", "Public").await;
        assert_eq!(inside(STAFF).await.unwrap().0, 403);
        assert_eq!(inside(&format!("{}.:80", STAFF.to_uppercase())).await.unwrap().0, 403);

        let outage = world.control.add_fault(Fault::cloudflare(Effect::status(503))).await.unwrap();
        world.put(staff("emails: [one@example.com]")).await;
        world.gets_as("two@example.com", STAFF, 403).await;
        public_because(&world, "staff", "NotEnforced").await;
        world.control.remove_fault(outage).await.unwrap();
        world.gets_as("one@example.com", STAFF, 200).await;
        assert_eq!(world.visit_as("two@example.com", STAFF, "/").await.unwrap().status, 403);

        world.put(staff("email: [one@example.com]")).await;
        assert_has(&public_because(&world, "staff", "InvalidAnnotation").await, "unknown field `email`");
        world.gets_as("one@example.com", STAFF, 403).await;
        world.put(route(&platform, "staff", STAFF, "web")).await;
        world.reaches(STAFF, "web").await;
        let is_tidy = async || Some(world.cloudflare().await).filter(|it| it.apps.is_empty() && it.records.len() == 1);
        eventually("its record and its login to go", is_tidy).await;
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
fn a_gateways_login_covers_its_wildcard_and_a_route_can_only_narrow_it() {
    with_gateways(&[TRUSTED, "requireAccess=true"], async |world| {
        let platform = platform(&world).await;
        world.app("web").await;
        world.put(route(&platform, "open", OPEN, "web")).await;
        public_because(&world, "open", "AccessRequired").await;
        assert!(world.cloudflare().await.records.is_empty());

        platform.put(with_login(gateway(Some(WILDCARD)), "emailDomains: [example.com]")).await;
        world.gets_as("two@example.com", OPEN, 200).await;
        world.gets(OPEN, 302).await;
        assert_eq!(world.cloudflare().await.apps.len(), 1);

        world.put(with_login(route(&platform, "staff", STAFF, "web"), "emails: [guest@example.org]")).await;
        assert_has(&public_because(&world, "staff", "AccessConflict").await, "whom the Gateway's login keeps out");
        world.gets_as("two@example.com", STAFF, 403).await;
        world.put(with_login(route(&platform, "staff", STAFF, "web"), "emails: [one@example.com]")).await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, OPEN, "/").header(fixed::LOGIN_HEADER, "two@example.com"), 200, "web-");
        let (edge, name) = (world.clone(), "someone whom only the Gateway allows".to_owned());
        traffic.repeat(name, move || {
            let edge = edge.clone();
            async move {
                let status = edge.visit_as("two@example.com", STAFF, "/").await.unwrap().status;
                if status == 200 { Err("got in".into()) } else { Ok(()) }
            }
        });
        world.gets_as("one@example.com", STAFF, 200).await;
        traffic.stop().await.assert_none_failed();
    });
}
