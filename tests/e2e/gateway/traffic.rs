//! Odd but real traffic, side by side through cloudflared alone, through the router and through `up`.

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::support::*;
use crate::{cli::support::Developer, support::*};

/// Answers by its path, in raw bytes.
async fn app(stream: TcpStream) -> std::io::Result<()> {
    let (mut stream, mut head) = (BufReader::new(stream), Vec::new());
    while !head.ends_with(b"\r\n\r\n") && stream.read_until(b'\n', &mut head).await? > 0 {}
    let text = head.escape_ascii().to_string();
    let line = text.split("\\r").next().unwrap_or_default();
    let ok = |headers: &str, body: &str| {
        format!("HTTP/1.1 200 OK\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
    };
    let reply = match line.split(' ').nth(1).unwrap_or_default() {
        "/refuse" => "HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n".into(),
        "/cookies" => ok(&"Set-Cookie: a=b\r\n".repeat(150), ""),
        "/folded" => ok("X-Long: one\r\n two\r\n", "folded"),
        "/old" => "HTTP/1.0 200 OK\r\n\r\nuntil the end".into(),
        "/hints" => "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n".to_owned() + &ok("", "after hints"),
        "/trailers" => {
            "HTTP/1.1 200 OK\r\nConnection: close\r\nTrailer: X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 42\r\n\r\n".into()
        }
        _ => ok("", &format!("{line} with {} odd headers", text.matches("X-Odd-").count())),
    };
    stream.write_all(reply.as_bytes()).await
}

/// The status, the number of cookies, and the body as it came.
async fn visit(hostname: &str, start: &[u8], headers: &str, upload: usize) -> (String, usize, String) {
    let (mut reader, mut writer) = connect_to_edge().await.unwrap().into_split();
    let rest =
        format!(" HTTP/1.1\r\nHost: {hostname}\r\nConnection: close\r\nContent-Length: {upload}\r\n{headers}\r\n");
    let request = [start, rest.as_bytes(), &vec![b'a'; upload]].concat();
    let sending = tokio::spawn(async move { (writer.write_all(&request).await.ok(), writer) });
    let mut reply = Vec::new();
    reader.read_to_end(&mut reply).await.ok();
    sending.abort();
    let reply = String::from_utf8_lossy(&reply);
    let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
    (head.split(' ').nth(1).unwrap_or_default().into(), head.matches("Set-Cookie").count(), body.into())
}

#[test]
fn the_router_and_the_plugin_pass_what_cloudflared_passes() {
    with_gateways(&["allowSelectorlessServices=true"], async |world| {
        let listener = TcpListener::bind("0.0.0.0:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(async move {
            loop {
                tokio::spawn(app(listener.accept().await.unwrap().0));
            }
        });
        // Headless, so that nothing stands between a connector and the app.
        let spec = json!({"clusterIP": "None", "ports": [{"port": 80, "targetPort": port}]});
        world.put(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "odd"}, "spec": spec})).await;
        world
            .put(json!({
                "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
                "metadata": {"name": "odd", "labels": {"kubernetes.io/service-name": "odd"}},
                "endpoints": [{"addresses": [fixed::NODE_IP]}], "ports": [{"port": port}],
            }))
            .await;
        Tunnel::create(&world, "plain", json!({"slug": "plain", "service": {"name": "odd"}})).await;
        world.put(gateway(None)).await;
        world.put(route(&world, "odd", "routed.example.com", "odd")).await;
        let dev = Developer::new(&world).await;
        let mut up = dev.start(&format!("up --port {port} --url {}", dev.slug));
        let hostnames = ["plain.example.com", "routed.example.com", &dev.host];
        for hostname in hostnames {
            world.gets(hostname, 200).await;
        }

        let many: String = (0..300).map(|number| format!("X-Odd-{number}: {number}\r\n")).collect();
        let (large, long) = (format!("X-Odd-1: {}\r\n", "a".repeat(60_000)), format!("GET /?{}", "a".repeat(15_000)));
        let cases: [(&[u8], &str, &str); 14] = [
            (br#"GET /?f={"a":1}"#, "", r#"/?f={\"a\":1}"#),
            (b"GET /?q=<b>|^`\\[]&r=%zz&s=caf\xe9&t=caf\xc3\xa9", "", r"s=caf\xe9"),
            (b"GET /a%2Fb//c;d=1/./e/../f", "", "GET /a"),
            (b"GET /?", "", "GET /"),
            (b"PROPFIND /dav", "", "PROPFIND /dav"),
            (long.as_bytes(), "", "aaaa"),
            (b"GET /", &many, "300 odd headers"),
            (b"GET /", &large, "1 odd headers"),
            (b"GET /", "X-Odd-1: caf\u{e9}\r\nX-Odd-under_score: 1\r\nX-Odd-3:\r\n", "3 odd headers"),
            (b"GET /cookies", "", ""),
            (b"GET /folded", "", "folded"),
            (b"GET /old", "", "until the end"),
            (b"GET /hints", "", "after hints"),
            (b"GET /trailers", "", "X-Sum: 42"),
        ];
        for (start, headers, expected) in cases {
            let (plain, case) =
                (visit(hostnames[0], start, headers, 0).await, format!("{:.40}", start.escape_ascii().to_string()));
            assert!(plain.0 == "200" && plain.2.contains(expected), "{case}: {plain:?}");
            for hostname in &hostnames[1..] {
                assert_eq!(visit(hostname, start, headers, 0).await, plain, "{case} at {hostname}");
            }
        }
        for hostname in &hostnames[1..] {
            for _ in 0..20 {
                assert_eq!(visit(hostname, b"POST /refuse", "", 4 << 20).await.0, "413", "{hostname}");
            }
        }
        up.interrupt().await;
    });
}
