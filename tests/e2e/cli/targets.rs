//! What a local tunnel can lead to.

use std::{io, net::SocketAddr, os::unix::fs::symlink};

use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::support::{App, Developer, assert_has};
use crate::support::*;

struct SelfSigned(TcpListener, TlsAcceptor);

impl SelfSigned {
    fn new(listener: TcpListener) -> Self {
        let made = rcgen::generate_simple_self_signed(["dev.invalid".into()]).unwrap();
        Self(listener, tls_config(&made.cert.pem(), &made.signing_key.serialize_pem()).into())
    }
}

impl axum::serve::Listener for SelfSigned {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, peer) = self.0.accept().await.unwrap();
            if let Ok(secured) = self.1.accept(stream).await {
                return (secured, peer);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

#[test]
fn a_port_a_url_and_a_socket_are_served_as_people_type_them() {
    shared(async |world| {
        let (dev, app, (secure, socket)) = (Developer::new(&world).await, App::start(), App::down());
        secure.listen_on(SelfSigned::new(socket.listen(8).unwrap()));
        app.listen_on(UnixListener::bind(dev.home.path().join("app.sock")).unwrap());
        for command in [
            format!("HTTP {} -host-header=Preserve", app.port),
            format!("up https://localhost:{}", secure.port),
            "up unix:app.sock".into(),
        ] {
            let mut up = dev.start(&format!("{command} --url {}", dev.slug.to_uppercase()));
            up.prints(&format!("https://{}", dev.host)).await;
            assert_eq!(world.visit(&dev.host, "/").await.unwrap().body, App::GREETING, "{command}");
            up.interrupt().await;
        }
        assert_eq!((app.received().len(), secure.received().len()), (2, 1));
        assert_eq!(app.received()[0].0.headers["host"], dev.host);
    });
}

#[test]
fn a_folder_is_served_without_its_dot_files_or_a_way_out() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        for (name, text) in
            [("index.html", "home"), ("docs/<b>.txt", "odd"), (".env", "secret"), (".git/config", "secret")]
        {
            dev.write(&format!("site/{name}"), text);
        }
        let (outside, site) = (dev.write("outside.txt", "secret"), dev.home.path().join("site"));
        for (target, link) in [(outside, "out.txt"), (site.join(".env"), "env.txt"), (dev.home.path().into(), "up")] {
            symlink(target, site.join(link)).unwrap();
        }
        let mut up = dev.serve("up ./site").await;

        let get = async |path| world.visit(&dev.host, path).await.unwrap();
        assert_eq!([get("/").await.body, get("/docs/%3Cb%3E.txt").await.body], ["home", "odd"]);
        assert_has(&get("/docs/").await.body, ">&lt;b&gt;.txt<");
        assert_eq!(get("/docs").await.headers["location"], "./docs/");
        for path in [
            "/.env",
            "/%2eenv",
            "/.git/config",
            "/..%2foutside.txt",
            "/docs/..%2f.env",
            "/out.txt",
            "/env.txt",
            "/up/outside.txt",
        ] {
            assert_eq!(get(path).await.status, 404, "{path}");
        }
        assert_has(&dev.run("list").await, "a folder");
        up.interrupt().await;
    });
}

#[test]
fn tcp_and_ssh_carry_bytes_and_print_the_visitors_command() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let tcp = format!("cloudflared access tcp --hostname {} --url localhost:{}", dev.host, app.port);
        for (protocol, command) in
            [("tcp", tcp.as_str()), ("ssh", "ProxyCommand='cloudflared access ssh --hostname %h'")]
        {
            let mut up = dev.serve(&format!("{protocol} {}", app.port)).await;
            up.says(command).await;
            up.says("Anyone who knows the hostname can connect").await;
            assert_has(&get_over_tcp(&dev.host, App::GREETING).await.unwrap(), "HTTP/1.1 200 OK");
            dev.run(&format!("stop {protocol}://{}", dev.host)).await;
            up.succeeds().await;
        }
    });
}

#[test]
fn another_machine_is_served_until_the_admin_forbids_it() {
    isolated(&["leaderElection=false"], async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        world.app("web").await;
        world.run_kubectl(&["wait", "--for=condition=Ready", "pods", "--all"]).await;
        let remote = world.run_kubectl(&["get", "pods", "-o=jsonpath=up {.items[0].status.podIP}:80"]).await;
        let mut up = dev.serve(&remote).await;
        assert_has(&eventually("the page", async || world.page(&dev.host).await).await, "Hostname: web-");

        world.upgrade(&["forbidRemoteTargets=true"]).await;
        assert_has(&up.fails().await, "TargetNotAllowed");
        assert_has(&dev.refused(&remote).await, "only to its own machine");
        let mut up = dev.serve(&format!("up 127.0.0.1:{}", app.port)).await;
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        up.interrupt().await;
    });
}

#[test]
fn a_folder_serves_a_single_page_app_or_its_own_404_and_names_its_charset() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        for (name, text) in [("index.html", "café"), (".well-known/app", "known"), (".well-known/.secret", "secret")] {
            dev.write(&format!("site/{name}"), text);
        }
        std::fs::write(dev.home.path().join("site/old.html"), b"caf\xe9").unwrap();
        let mut up = dev.serve("up ./site").await;
        let get = async |path| world.visit(&dev.host, path).await.unwrap();

        let route = get("/orders/42").await;
        assert_eq!((route.status, &*route.body), (200, "café"));
        assert_eq!(route.headers["content-type"], "text/html; charset=utf-8");
        assert_eq!(get("/old.html").await.headers["content-type"], "text/html");
        assert_eq!(get("/.well-known/app").await.body, "known");
        for path in ["/missing.js", "/.well-known/other", "/.well-known/.secret", "/.well-known/..%2f.env"] {
            assert_eq!(get(path).await.status, 404, "{path}");
        }
        dev.write("site/404.html", "lost");
        let lost = once(world.edge(Method::GET, &dev.host, "/orders/42").header("range", "bytes=0-1")).await;
        assert_eq!((lost.status, &*lost.body), (404, "lost"));
        up.interrupt().await;
        assert!(!up.stdout().contains("cut off"));
    });
}
