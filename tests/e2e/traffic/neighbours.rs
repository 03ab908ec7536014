//! Two teams behind one cloudflared, which speaks HTTP/2 to the edge.

use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet};

use super::support::*;
use crate::support::*;

const GREEDY: &str = "greedy.example.com";
const MODEST: &str = "modest.example.com";
const TUNNEL: &str = "gateway-shared";

async fn assert_the_modest_team_is_served(world: &World) {
    let upload = world.edge(Method::POST, MODEST, "/").body(vec![0; 4 << 20]);
    assert_eq!(once(upload).await.body, "modest-0 4194304");
    assert!(echoes(&mut websocket(MODEST, "/", "").await.unwrap()).await);
}

async fn until_streams_are_taken(world: &World, is_enough: impl Fn(f64) -> bool) {
    let taken = async || router_metric(world, TUNNEL, r#"saturation{limit="streams"}"#).await;
    eventually("the streams to be taken", async || is_enough(taken().await).then_some(())).await;
}

async fn overloads(world: &World, limit: &str) -> f64 {
    router_metric(world, TUNNEL, &format!(r#"overloads_total{{limit="{limit}"}}"#)).await
}

/// Says whether all was taken. The connection stays open.
async fn send(mut stream: TcpStream, megabytes: usize) -> (bool, TcpStream) {
    let megabyte = vec![0; 1_000_000];
    for _ in 0..megabytes {
        if stream.write_all(&megabyte).await.is_err() {
            return (false, stream);
        }
    }
    (true, stream)
}

#[test]
fn one_teams_idle_sockets_hung_requests_and_unread_uploads_stop_no_other() {
    with_gateways(&[FLEETS, "router.resources.limits.memory=192Mi"], async |world| {
        let modest = world.neighbour("modest").await;
        let _fleets = (Fleet::start(&world, "greedy", 1).await, Fleet::start(&modest, "modest", 1).await);
        put_all(&world, [gateway(None), route(&world, "greedy", GREEDY, "greedy")]).await;
        world.gets(GREEDY, 200).await;

        // Alone, a team has every stream.
        let mut sockets = Vec::new();
        for _ in 0..249 {
            sockets.push(websocket(GREEDY, "/", "").await.unwrap());
        }
        until_streams_are_taken(&world, |taken| taken >= 1.0).await;
        sockets.clear();
        until_streams_are_taken(&world, |taken| taken == 0.0).await;

        modest.put(route(&world, "modest", MODEST, "modest")).await;
        world.gets(MODEST, 200).await;
        for _ in 0..260 {
            sockets.extend(websocket(GREEDY, "/", "").await.inspect_err(|status| assert_eq!(*status, 503)));
        }
        assert!((180..190).contains(&sockets.len()) && overloads(&world, "streams").await > 0.0, "{}", sockets.len());
        assert_the_modest_team_is_served(&world).await;
        sockets.clear();
        until_streams_are_taken(&world, |taken| taken == 0.0).await;

        for _ in 0..260 {
            sockets.push(begin(GREEDY, "GET /hang", "").await);
        }
        until_streams_are_taken(&world, |taken| taken > 0.7).await;
        assert_the_modest_team_is_served(&world).await;
        sockets.clear();
        until_streams_are_taken(&world, |taken| taken == 0.0).await;

        // The first is kept for its backend, and the others are more than there is room for.
        let (is_taken, _unread) = send(begin(GREEDY, "POST /hang", "Content-Length: 50000000\r\n").await, 50).await;
        assert!(is_taken && overloads(&world, "upload").await == 0.0);
        assert_the_modest_team_is_served(&world).await;
        let mut floods = JoinSet::new();
        floods.spawn(send(begin(GREEDY, "POST /hang", "Content-Length: 900000000\r\n").await, 900));
        floods.spawn(send(websocket(GREEDY, "/deaf", "").await.unwrap(), 900));
        while !floods.is_empty() {
            assert_the_modest_team_is_served(&world).await;
            if let Some(ended) = floods.try_join_next() {
                assert!(!ended.unwrap().0);
            }
        }
        assert!(overloads(&world, "upload").await > 0.0);
    });
}
