//! Keeping visitors out of a local tunnel, and letting a webhook in.

use super::support::{App, Developer, Running};
use crate::support::*;

#[test]
fn a_password_and_an_address_list_guard_all_but_the_webhook() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let flags = "--basic-auth ada --cidr-allow 127.0.0.4/30 --cidr-deny 127.0.0.6 --exempt /hook --edge-cache -v";
        let mut command = dev.command(&format!("up {} --url {} {flags}", app.port, dev.slug));
        let mut up = Running::start(command.env("KUBECTL_TUNNEL_PASSWORD", "open: sesame"));
        up.prints(&dev.host).await;

        for (address, password, path, status) in [
            (OFFICE, Some("open: sesame"), "/app.js", 200),
            (OFFICE, None, "/app.js", 401),
            (OFFICE, Some("open"), "/", 401),
            (OFFICE, None, "/hook/stripe", 200),
            (OFFICE, None, "/hookshot", 401),
            (OFFICE, None, "/hook/..;/private", 401),
            (OFFICE, None, "/hook/%252e%252e%2fprivate", 401),
            (6, Some("open: sesame"), "/", 403),
            (9, Some("open: sesame"), "/app.js", 403),
            (9, None, "/hook", 403),
        ] {
            let visit =
                password.iter().fold(visit_from(address, &dev.host, path), |it, word| it.basic_auth("ada", Some(word)));
            assert_eq!(visit.send().await.unwrap().status(), status, "{address} {password:?} {path}");
        }
        let guess = async |address, password: &str| {
            once(visit_from(address, &dev.host, "/").basic_auth("ada", Some(password))).await.status
        };
        for number in 0..20 {
            assert_eq!(guess(5, &number.to_string()).await, 401);
        }
        assert_eq!([guess(5, "open: sesame").await, guess(OFFICE, "open: sesame").await], [429, 200]);
        assert_eq!(app.received().len(), 3);
        assert!(app.received().iter().all(|(head, _)| !head.headers.contains_key("authorization")));
        up.prints("GET /hookshot 401").await;
        assert!(!format!("{}{}{}", up.stderr(), up.process().arguments(), dev.tunnel().await).contains("sesame"));
        up.interrupt().await;
    });
}

#[test]
fn a_login_lets_a_service_token_and_an_exempt_path_through() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let token = world.click(Method::POST, "/accounts/{account}/access/service_tokens", json!({"name": "ci"})).await;
        let [id, client, secret] = ["id", "client_id", "client_secret"].map(|field| token[field].as_str().unwrap());
        let mut up = dev.up(&app, &format!("--allow dev@example.com --service-token {id} --exempt /hook")).await;
        up.says("no login for /hook").await;

        let get = |path| world.edge(Method::GET, &dev.host, path);
        let machine = get("/").header("CF-Access-Client-Id", client).header("CF-Access-Client-Secret", secret);
        for (visit, status) in [(get("/"), 302), (get("/hook"), 200), (machine, 200)] {
            assert_eq!(visit.send().await.unwrap().status(), status);
        }
        up.interrupt().await;
    });
}

#[test]
fn a_page_behind_a_password_can_send_its_own_token_and_call_its_other_hostname() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (port, api) = (app.port, format!("api-{}", dev.host));
        dev.write("users.txt", "ada: secret \r");
        let apps = format!("web: {{addr: {port}, url: {}}}, api: {{addr: {port}, url: {api}}}", dev.host);
        dev.write("tunnels.yaml", &format!("basic-auth-file: users.txt\ntunnels: {{{apps}}}"));
        let mut up = dev.start("up");
        up.prints(&api).await;
        assert!(dev.run("list").await.trim_end().ends_with(" password"));

        let page = once(world.edge(Method::GET, &dev.host, "/").basic_auth("ada", Some("secret"))).await;
        let (cookie, attributes) = page.headers["set-cookie"].to_str().unwrap().split_once(';').unwrap();
        assert_eq!(attributes, " Path=/; Secure; HttpOnly; SameSite=Lax");
        let call =
            |cookies: String| world.edge(Method::GET, &dev.host, "/me").bearer_auth("own").header("cookie", cookies);
        assert_eq!(once(call(format!("{cookie}x"))).await.status, 401);
        assert_eq!(once(call(format!("a=1; {cookie}; b=2"))).await.status, 200);
        let (received, _) = app.received().pop().unwrap();
        assert_eq!([&received.headers["authorization"], &received.headers["cookie"]], ["Bearer own", "a=1; b=2"]);

        let own = format!("https://{}", dev.host);
        let preflight = |origin: &str| {
            let request = world.edge(Method::OPTIONS, &api, "/orders").header("origin", origin);
            request
                .header("access-control-request-method", "PUT")
                .header("access-control-request-headers", "authorization")
        };
        let allowed = once(preflight(&own)).await;
        let said = ["origin", "methods", "headers", "credentials"]
            .map(|name| &allowed.headers[format!("access-control-allow-{name}")]);
        assert_eq!(
            (allowed.status, said.map(|it| it.to_str().unwrap())),
            (204, [&own, "PUT", "authorization", "true"])
        );
        assert_eq!(once(preflight("https://other.example.com")).await.status, 401);
        assert_eq!(once(world.edge(Method::PUT, &api, "/orders").header("origin", &own)).await.status, 401);
        assert_eq!(app.received().len(), 2, "nothing without a password reaches the app");

        eventually("the log", async || dev.run(&format!("logs {api}")).await.contains("PUT").then_some(())).await;
        assert!(!dev.run(&format!("logs {api}")).await.contains("/me"));
        assert!(!dev.run(&format!("logs {}", dev.host)).await.contains("/orders"));
        up.interrupt().await;
    });
}

#[test]
fn list_says_which_urls_are_public_and_up_warns_of_a_guest_who_cannot_log_in() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        for (flags, access, warns) in [
            ("", "public", false),
            ("--allow dev@example.com", "login", false),
            ("--allow guest@example.net --exempt /hook", "partly-public", true),
            ("--cidr-allow 192.0.2.1", "addresses", false),
            ("--cidr-deny 192.0.2.1", "partly-public", false),
        ] {
            let mut up = dev.serve(&format!("up 3000 {flags}")).await;
            let listed: Value = serde_json::from_str(&dev.run("list -o json").await).unwrap();
            assert_eq!(listed[0]["access"], access, "{flags}");
            if warns {
                up.says("guest@example.net cannot log in").await;
            }
            up.interrupt().await;
            assert_eq!(up.stderr().contains("cannot log in"), warns, "{flags}");
        }
    });
}
