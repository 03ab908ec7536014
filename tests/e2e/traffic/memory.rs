//! A router with a limit of 128Mi refuses what would not fit.
//!
//! The sandbox enforces no limit, so the router's memory is read from `/proc`.

use std::fs;

use futures::future::join_all;
use tokio::{io::AsyncWriteExt, net::TcpSocket};

use super::support::*;
use crate::support::*;

const HOST: &str = "app.example.com";
/// The rest of 128 MiB is for the program's own pages, of which a debug build has many more.
const MOST_MEBIBYTES: usize = 100;

/// The peak of the one router, less its code.
fn peak_mebibytes() -> usize {
    let processes = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let is_router = |command: Vec<u8>| command.split(|&byte| byte == 0).nth(1) == Some(b"router");
    let router = processes.into_iter().find(|path| fs::read(path.join("cmdline")).is_ok_and(is_router)).unwrap();
    let status = fs::read_to_string(router.join("status")).unwrap();
    let kibibytes = |field: &str| -> usize {
        status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok()).unwrap()
    };
    // The sandbox keeps programs on a tmpfs.
    (kibibytes("VmHWM:") - kibibytes("RssFile:") - kibibytes("RssShmem:")) >> 10
}

#[test]
fn visitors_who_stop_reading_and_buffered_uploads_stay_within_the_limit() {
    let values = [
        FLEETS,
        "router.resources.limits.memory=128Mi",
        "gateway.clusterAddresses={*}",
        "ingressClass.gateway=platform/shared",
    ];
    with_gateways(&values, async |world| {
        let platform = world.neighbour("platform").await;
        let _fleets = (Fleet::start(&world, "web", 1).await, Fleet::start(&world, "other", 1).await);
        platform.put(gateway(None)).await;
        // ingress-nginx's buffering would stream an upload that does not fit. This one refuses it.
        let mut buffering = ingress("web", HOST, &[("/", "web")]);
        buffering["metadata"]["annotations"] =
            json!({"cloudflare-tunnel-ingress-controller.strrl.dev/disable-chunked-encoding": "true"});
        world.put(buffering).await;
        world.put(route(&platform, "other", "other.example.com", "other")).await;
        world.gets(HOST, 200).await;
        world.gets("other.example.com", 200).await;
        let taken = async || router_metric(&platform, "gateway-shared", r#"saturation{limit="memory"}"#).await;

        let upload = async || {
            let mut stream = begin(HOST, "POST /hang", "Transfer-Encoding: chunked\r\n").await;
            let chunk = [b"100000\r\n", &vec![0; 1 << 20][..], b"\r\n"].concat();
            for _ in 0..8 {
                stream.write_all(&chunk).await.ok();
            }
            stream
        };
        let unfinished = join_all([(); 32].map(|()| upload())).await;
        let refused = async || router_metric(&platform, "gateway-shared", r#"overloads_total{limit="memory"}"#).await;
        eventually("most uploads to be refused", async || (refused().await > 16.0).then_some(())).await;
        assert_eq!(answerer(get(&world, HOST, "/")).await, "web-0");
        drop(unfinished);
        eventually("the memory to be given back", async || (taken().await < 0.1).then_some(())).await;

        // cloudflared carries too few streams over HTTP/2, so these come by the Gateway's address in the cluster.
        let pod = platform.objects("pod").await[0]["status"]["podIP"].take();
        let mut readers = Vec::new();
        for _ in 0..2500 {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_recv_buffer_size(4096).unwrap();
            let mut stream = socket.connect(format!("{}:80", pod.as_str().unwrap()).parse().unwrap()).await.unwrap();
            stream.write_all(format!("GET /endless HTTP/1.1\r\nHost: {HOST}\r\n\r\n").as_bytes()).await.unwrap();
            if status(&mut stream).await == 200 {
                readers.push(stream);
            }
        }
        assert_eq!(answerer(get(&world, "other.example.com", "/")).await, "other-0");
        let peak = peak_mebibytes();
        println!("{} readers were admitted, and the peak is {peak} MiB", readers.len());
        assert!((500..2500).contains(&readers.len()) && peak < MOST_MEBIBYTES);
    });
}
