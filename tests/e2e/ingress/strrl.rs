//! Ingresses that were written for STRRL's controller, whose class has the same name.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::support::*;
use crate::{cli::support::assert_has, support::*};

fn strrl(name: &str, host: &str, service: &str, annotations: &[(&str, &str)]) -> Value {
    annotated(ingress(name, host, &[("/", service)]), "cloudflare-tunnel-ingress-controller.strrl.dev", annotations)
}

#[test]
fn they_are_served_unedited() {
    shared(async |world| {
        let authority = Authority::new("private");
        tokio::join!(world.app("web"), world.https_app("secure", &authority));
        let [dashboard, checked, tcp, manual, wsgi] =
            ["dashboard", "checked", "tcp", "manual", "wsgi"].map(|it| host(&world, it));
        let https = ("backend-protocol", "https");
        let tuned = [
            ("http-host-header", "dash.internal"),
            ("origin-server-name", "secure.internal"),
            ("http2-origin", "true"),
        ];
        let all = [
            strrl(
                "dashboard",
                &dashboard,
                "secure",
                &[&tuned[..], &[https, ("proxy-ssl-verify", "off"), ("tls-timeout", "5s")]].concat(),
            ),
            strrl("checked", &checked, "secure", &[https, ("no-tls-verify", "false")]),
            strrl("tcp", &tcp, "web", &[("backend-protocol", "tcp")]),
            strrl("manual", &manual, "web", &[("disable-dns-management", "true")]),
            strrl("wsgi", &wsgi, "web", &[("disable-chunked-encoding", "true"), ("keepalive-timeout", "30s")]),
        ];
        put_all(&world, all).await;
        assert_has(&world.reaches(&dashboard, "secure").await, "HTTP/2.0");
        world.gets(&checked, 502).await;
        eventually("the tcp route", async || get_over_tcp(&tcp, "Host: inner").await).await;
        until_warned(&world, "wsgi", "AnnotationIgnored", "keepalive-timeout").await;

        let entrance = address(&world).await;
        until_address(&world, "manual", Some(&entrance)).await;
        assert!(world.cloudflare().await.record(&manual).is_none());
        assert_has(&raw(Some(&entrance), &manual, "/").await, "200 OK");

        let (mut edge, mut page) = (connect_to_edge().await.unwrap(), String::new());
        let head =
            format!("POST / HTTP/1.1\r\nHost: {wsgi}\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n");
        edge.write_all((head + "2\r\nab\r\n3\r\ncde\r\n0\r\n\r\n").as_bytes()).await.unwrap();
        edge.read_to_string(&mut page).await.unwrap();
        assert_has(&page, "\r\nContent-Length: 5\r\n");

        world.put(strrl("wsgi", &wsgi, "web", &tuned[..1])).await;
        answers(get(&world, &wsgi, "/"), 200, "\nHost: dash.internal").await;
    });
}
