//! Several apps at once, from a tunnels.yaml.

use super::support::{App, Developer, assert_has};
use crate::support::*;

#[test]
fn one_cloudflared_serves_paths_and_hostnames_and_scripts_find_their_urls() {
    shared(async |world| {
        let (dev, [web, api, admin]) = (Developer::new(&world).await, [(); 3].map(|()| App::start()));
        let file = format!(
            "tunnels:\n  web: {{addr: {}, url: {slug}}}\n  api: {{addr: {}, url: {slug}, path: /api, host-header: rewrite}}\n  \
             admin: {}\n  db: {{proto: tcp, addr: {}}}\n",
            web.port,
            api.port,
            admin.port,
            admin.port,
            slug = dev.slug
        );
        dev.write("tunnels.yaml", &file);
        let mut up = dev.start("up -o json");
        let inspector = up.event("online").await["inspector"].as_str().unwrap().to_owned();
        let read = async |path| {
            world.http.get(format!("{inspector}{path}")).send().await.unwrap().json::<Value>().await.unwrap()
        };

        let listed = read("/api/tunnels").await;
        let named = |name| listed["tunnels"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap();
        let host = |name| named(name)["public_url"].as_str().unwrap().split_once("://").unwrap().1;
        assert_eq!([host("web"), host("api")], [dev.host.clone(), format!("{}/api", dev.host)]);
        assert_eq!([&named("web")["proto"], &named("db")["proto"]], ["https", "tcp"]);
        assert_eq!(read("/api/tunnels/api").await["config"]["addr"], format!("http://localhost:{}", api.port));

        for (name, path) in [("web", "/"), ("web", "/apiary"), ("web", "/api/orders"), ("admin", "/api")] {
            assert_eq!(world.visit(host(name), path).await.unwrap().body, App::GREETING);
        }
        assert_has(&get_over_tcp(host("db"), App::GREETING).await.unwrap(), "200 OK");
        let paths =
            |app: &App| app.received().iter().map(|(head, _)| head.uri.to_string()).collect::<Vec<_>>().join(" ");
        assert_eq!([&web, &api, &admin].map(paths), ["/ /apiary", "/api/orders", "/api /raw-bytes"]);
        assert_eq!(api.received()[0].0.headers["host"], format!("localhost:{}", api.port));
        assert_eq!(read("/api/requests").await["total"], 5);
        assert_eq!(dev.tunnel().await["status"]["hostnames"].as_array().unwrap().len(), 3);

        up.interrupt().await;
        let cloudflare = world.cloudflare().await;
        assert!(["web", "admin", "db"].iter().all(|name| cloudflare.record(host(name)).is_none()));

        let mut up = dev.start("start web");
        up.prints(&dev.host).await;
        assert_eq!(up.stdout(), format!("https://{}\n", dev.host));
        up.interrupt().await;
    });
}

#[test]
fn one_login_covers_every_hostname_and_an_exempt_path_only_its_own() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (port, slug, other) = (app.port, &dev.slug, format!("{}-b.example.com", dev.slug));
        let apps = format!("a: {{addr: {port}, url: {slug}, exempt: /hook}}, b: {{addr: {port}, url: {other}}}");
        dev.write("tunnels.yaml", &format!("allow: dev@example.com\ntunnels: {{{apps}}}"));
        let mut up = dev.start("up");
        up.prints(&other).await;
        for (host, path, status) in [(&dev.host, "/hook", 200), (&dev.host, "/", 302), (&other, "/hook", 302)] {
            assert_eq!(world.visit(host, path).await.unwrap().status, status, "{host}{path}");
        }
        assert_eq!(world.visit_as("dev@example.com", &other, "/").await.unwrap().body, App::GREETING);
        up.interrupt().await;
    });
}

#[test]
fn the_example_is_read() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let example = include_str!("../../../examples/laptop/tunnels.yaml");
        dev.write("tunnels.yaml", &example.replace("url: shop", &format!("url: {}", dev.slug)));
        let mut up = dev.start("up");
        up.says(&format!("https://{}/api -> http://localhost:8000", dev.host)).await;
        up.interrupt().await;
    });
}

#[test]
fn a_password_on_one_path_guards_its_spellings_and_is_kept_from_its_neighbours() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (port, slug) = (app.port, &dev.slug);
        let file = |key: &str, url: &str| {
            let admin = format!("{{addr: {port}, url: {url}, path: /admin, {key}: 'ada:secret'}}");
            dev.write("tunnels.yaml", &format!("tunnels: {{front: {{addr: {port}, url: {slug}}}, admin: {admin}}}"))
        };
        dev.write("web/source.js", "");
        file("basic-atuh", slug);
        assert_has(&dev.refused("up web").await, "basic-atuh");
        file("basic-auth", &dev.host);
        assert_has(&dev.refused("up").await, "may be one name");
        file("basic-auth", slug);
        assert_has(&dev.refused("up web").await, "write ./web");

        let mut up = dev.start("up");
        up.prints("/admin").await;
        for (path, status) in
            [("/admin", 401), ("/%61dmin", 401), ("/ADMIN/x", 401), ("/admin.json", 401), ("/admins", 200)]
        {
            assert_eq!(world.visit(&dev.host, path).await.unwrap().status, status, "{path}");
        }
        for path in ["/admin", "/main.js"] {
            let visit = world.edge(Method::GET, &dev.host, path).basic_auth("ada", Some("secret"));
            assert_eq!(visit.send().await.unwrap().status(), 200);
        }
        assert!(app.received().iter().all(|(head, _)| !head.headers.contains_key("authorization")));
        up.interrupt().await;
    });
}

#[test]
fn one_file_gives_each_person_their_own_url() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let api = format!("addr: {}\n    url: {}-${{USER}}\n    path: /api\n    strip-path: true", app.port, dev.slug);
        dev.write("tunnels.yaml", &format!("tunnels:\n  api:\n    {api}\n"));
        let mut up = super::support::Running::start(dev.command("up").env("USER", "Ada.L"));
        let host = format!("{}-ada-l.example.com", dev.slug);
        up.prints(&format!("https://{host}/api")).await;
        assert_eq!(world.visit(&host, "/api/orders?a=1").await.unwrap().status, 200);
        assert_eq!(app.received()[0].0.uri, "/orders?a=1");
        up.interrupt().await;
    });
}
