//! Keeping visitors out of a local tunnel, and letting a webhook in.

use super::support::{App, Developer, Running, assert_has};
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
        assert_has(&up.stderr(), "no login for /hook");

        let get = |path| world.edge(Method::GET, &dev.host, path);
        let machine = get("/").header("CF-Access-Client-Id", client).header("CF-Access-Client-Secret", secret);
        for (visit, status) in [(get("/"), 302), (get("/hook"), 200), (machine, 200)] {
            assert_eq!(visit.send().await.unwrap().status(), status);
        }
        up.interrupt().await;
    });
}
