//! Guessing locks no one else out, and a stream does not outlive a restriction.

use futures::future::join_all;
use tokio::{io::AsyncReadExt, net::TcpStream};

use super::support::*;
use crate::support::*;

const HOST: &str = "app.example.com";
/// Of `correct horse battery staple`.
const HASH: &str = "$2y$05$abcdefghijklmnopqrstuuFiPhXf1sVd3pCCRO.uVh34H/qI/ZsuS";

async fn until_cut_off(mut stream: TcpStream) {
    let mut rest = Vec::new();
    tokio::time::timeout(seconds(60), stream.read_to_end(&mut rest)).await.expect("the stream goes on").ok();
}

#[test]
fn wrong_passwords_lock_out_only_their_guesser_and_a_new_restriction_ends_the_streams_that_it_covers() {
    isolated(&[FLEETS], async |world| {
        let _fleet = Fleet::start(&world, "web", 1).await;
        world.put_secret("users", json!({"auth": format!("ada:{HASH}")})).await;
        let basic = [("auth-type", "basic"), ("auth-secret", "users")];
        put_all(&world, [nginx("open", HOST, ("/", "web"), &[]), nginx("staff", HOST, ("/staff", "web"), &basic)])
            .await;
        Tunnel::create(&world, "plain", json!({"slug": "plain", "service": {"name": "web"}})).await;
        world.gets(&format!("{HOST}/staff"), 401).await;

        let guess =
            |address, password: &str| answerer(visit_from(address, HOST, "/staff").basic_auth("ada", Some(password)));
        let repeated = world.edge(Method::GET, HOST, "/staff").basic_auth("ada", Some("last year's"));
        let wrong = join_all((0..156).map(|_| answerers(3, repeated.try_clone().unwrap())));
        let (wrong, right) = tokio::join!(wrong, guess(1, "correct horse battery staple"));
        assert!(right == "web-0" && wrong.iter().all(|statuses| statuses.keys().eq(["401"])), "{right} {wrong:?}");
        let statuses = join_all((0..25).map(|number| guess(9, &number.to_string()))).await;
        assert_eq!(["401", "429"].map(|status| statuses.iter().filter(|it| *it == status).count()), [20, 5]);
        assert_eq!(guess(9, "correct horse battery staple").await, "429");
        assert_eq!(guess(OFFICE, "correct horse battery staple").await, "web-0");

        let mut elsewhere = websocket(HOST, "/chat", "").await.unwrap();
        let covered = websocket(HOST, "/ticks/socket", "").await.unwrap();
        let mut events = begin(HOST, "GET /ticks", "").await;
        assert_eq!(status(&mut events).await, 200);
        world.put(nginx("office", HOST, ("/ticks", "web"), &[("allowlist-source-range", "127.0.0.7")])).await;
        tokio::join!(until_cut_off(covered), until_cut_off(events));
        assert!(echoes(&mut elsewhere).await);

        world.gets("plain.example.com", 200).await;
        let stranger = websocket("plain.example.com", "/", "").await.unwrap();
        Tunnel::named(&world, &world.namespace, "plain").edit(json!({"access": {"emails": ["dev@example.com"]}})).await;
        until_cut_off(stranger).await;
        assert_eq!(websocket("plain.example.com", "/", "").await.err(), Some(302));
        assert!(echoes(&mut elsewhere).await);
    });
}
