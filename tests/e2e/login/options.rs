//! One application for several hostnames, and paths with no login.

use super::*;

fn routes(hostnames: &[&String]) -> Value {
    hostnames.iter().map(|hostname| json!({"hostname": hostname, "service": {"name": "web"}})).collect()
}

/// What a script on one page gets from another hostname: to its preflight, and to its request.
async fn call(world: &World, from: &str, to: &str) -> [u16; 2] {
    let preflight = world.edge(Method::OPTIONS, to, "/").header("origin", format!("https://{from}"));
    let request =
        world.edge(Method::PUT, to, "/").header(fixed::LOGIN_HEADER, DEV).header(fixed::LOGIN_PLACE_HEADER, from);
    let preflight = once(preflight.header("access-control-request-method", "PUT")).await;
    [preflight.status, once(request).await.status]
}

#[test]
fn on_request_a_page_on_one_hostname_can_call_another() {
    shared(async |world| {
        let [page, api, docs] = ["page", "api", "docs"].map(|name| format!("{}-{name}.example.com", world.namespace));
        world.app("web").await;
        let tunnel =
            Tunnel::create(&world, "web", json!({"routes": routes(&[&page, &api]), "access": only(DEV)})).await;
        tunnel.ready().await;
        world.gets_as(DEV, &api, 200).await;
        assert_eq!(call(&world, &page, &api).await, [403, 302]);

        let calls = async |from: &str, to: &str, expected: [u16; 2]| {
            eventually(&format!("{expected:?} from {to}"), async || {
                (call(&world, from, to).await == expected).then_some(())
            })
            .await;
        };
        tunnel.edit(json!({"access": {"shared": true}})).await;
        calls(&page, &api, [200, 200]).await;
        calls(&api, &page, [200, 200]).await;
        assert_eq!(call(&world, "stranger.example.org", &api).await, [403, 302]);

        // Hostnames come and go, the application's first among them, and the others lose no request.
        let app = app_of(&world, &page).await;
        let (first, stays) = (&app.destinations[0], &app.destinations[1]);
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, stays, "/").header(fixed::LOGIN_HEADER, DEV), 200, "Hostname: web");
        tunnel.edit(json!({"routes": routes(&[stays, &docs])})).await;
        calls(stays, &docs, [200, 200]).await;
        until_no_app(&world, first).await;
        tunnel.ready().await;
        traffic.stop().await.assert_none_failed();
        assert_eq!(app_of(&world, &docs).await.aud, app.aud);
        assert_eq!(call(&world, first, &docs).await[0], 403);

        tunnel.edit(json!({"access": {"shared": null}})).await;
        calls(stays, &docs, [403, 302]).await;
        for hostname in [stays, &docs] {
            world.gets_as(DEV, hostname, 200).await;
        }
        tunnel.remove().await;
        let left = world.cloudflare().await;
        assert!(left.app(stays).is_none() && left.app(&docs).is_none());
        assert!(left.policies.iter().all(|policy| !policy.name.starts_with(&app.name)));
    });
}

#[test]
fn an_exempt_path_is_open_and_nothing_beside_it() {
    shared(async |world| {
        let [host, other] = ["a", "b"].map(|name| format!("{}-{name}.example.com", world.namespace));
        world.app("web").await;
        let access =
            json!({"emails": [DEV], "exempt": [{"path": "/hooks/", "hostname": host}, {"path": "/admin/ping"}]});
        let withheld = json!([{"hostname": host, "path": "/admin"}, {"hostname": host, "path": "/hooks/secret"}]);
        let spec = json!({"routes": routes(&[&host, &other]), "access": access, "withheld": withheld});
        let tunnel = Tunnel::create(&world, "web", spec).await;
        tunnel.ready().await;
        world.reaches(&format!("{host}/hooks"), "web").await;
        for (hostname, path, status) in [
            (&host, "/hooks/stripe", 200),
            (&host, "/", 302),
            (&host, "/hookshot", 302),
            (&host, "/hooks/..;/private", 400),
            (&host, "/hooks/%2e%2e%2fprivate", 400),
            (&host, "/hooks/secret", 503),
            (&host, "/admin/ping", 503),
            (&other, "/admin/ping", 200),
            (&other, "/hooks", 302),
        ] {
            assert_eq!(world.visit(hostname, path).await.unwrap().status, status, "{hostname}{path}");
        }

        tunnel.edit(json!({"access": {"exempt": [{"path": "/admin/ping"}]}})).await;
        world.gets(&format!("{host}/hooks"), 302).await;
        world.gets_as(DEV, &format!("{host}/hooks"), 200).await;
        tunnel.remove().await;
        assert!(
            world
                .cloudflare()
                .await
                .apps
                .iter()
                .all(|app| !app.destinations[0].starts_with(&format!("{}-", world.namespace)))
        );
    });
}

#[test]
fn no_path_is_exempt_from_a_login_of_the_admins() {
    isolated(&["leaderElection=false", "driftIntervalSec=1"], async |world| {
        world.app("web").await;
        let access = json!({"emails": [OTHER], "exempt": [{"path": "/admin/hook"}]});
        let tunnel =
            Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}, "access": access})).await;
        let hook = format!("{WEB}/admin/hook");
        let is_refused = async |why: &str| {
            tunnel
                .status_where(why, |status| condition(status, "Ready")["message"].as_str().unwrap().contains(why))
                .await;
            tunnel.blocked("ExemptionRefused").await;
            world.gets(&hook, 302).await;
            world.gets_as(OTHER, WEB, 200).await;
        };
        world.gets(&hook, 200).await;

        let theirs = foreign_app(&world, &format!("{WEB}/admin")).await;
        is_refused("the admin has an Access application for web.example.com/admin").await;
        delete_app(&world, &theirs).await;
        world.gets(&hook, 200).await;

        world.upgrade(&["defaultAccess.emailDomains={example.com}"]).await;
        is_refused("gives every Tunnel a login").await;
        world.upgrade(&["requireAccess=true"]).await;
        is_refused("requires a login").await;
    });
}
