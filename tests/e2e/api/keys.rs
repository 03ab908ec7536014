//! The keys that the CLI reads history with.

use base64::{Engine, engine::general_purpose::STANDARD};
use futures::future::join_all;

use super::client::*;
use crate::support::*;

/// Asks for a key, and reads its Secret as `user`.
async fn secret(world: &World, scope: &Value, user: &str) -> Option<Value> {
    let place = Caller::with_token(world, "").post("/keys", scope.clone()).await.ok();
    let get = ["get", "secret", text(&place["name"]), "-n", text(&place["namespace"]), "-o=json", "--as", user];
    serde_json::from_str(&world.kubectl(&get).await.unwrap().stdout).ok()
}

fn bearer(world: &World, secret: &Value) -> Caller {
    Caller::with_token(world, str::from_utf8(&STANDARD.decode(text(&secret["data"]["key"])).unwrap()).unwrap())
}

#[test]
fn a_key_reaches_only_its_user_and_only_reads() {
    shared(async |world| {
        let (ada, bob) = (Caller::developer(&world, "ada").await, Caller::developer(&world, "bob").await);
        let (hers, his) = (ada.create("").await, bob.create("").await);
        let scope = json!({"user": ada.name});
        assert_eq!(secret(&world, &scope, &bob.name).await, None);
        let first = secret(&world, &scope, &ada.name).await.unwrap();
        let key = bearer(&world, &first);

        let in_the_header =
            Caller::with_token(&world, "").request(Method::GET, "/history").header("x-tunnel-token", &key.token);
        assert_eq!(send(in_the_header).await.ok()[0]["id"], hers.id);
        assert_eq!(key.column("/history?namespace=default", "id").await, [json!(hers.id)]);
        key.get(&format!("/tunnels/{}/requests", his.id)).await.fails(404, "TUNNEL_NOT_FOUND");
        key.heartbeat(&hers.id).await.fails(401, "INVALID_TOKEN");
        key.delete(&format!("/tunnels/{}", hers.id)).await.fails(401, "INVALID_TOKEN");
        key.try_create("").await.fails(401, "INVALID_TOKEN");
        key.get("/audit").await.fails(401, "INVALID_TOKEN");
        Caller::with_token(&world, &format!("{}A", key.token)).get("/history").await.fails(401, "INVALID_TOKEN");

        // Asking again and again neither writes nor locks her out.
        for reply in join_all((0..50).map(|_| bob.post("/keys", scope.clone()))).await {
            reply.ok();
        }
        assert_eq!(secret(&world, &scope, &ada.name).await, Some(first.clone()));
        assert!(!world.operator_log().await.contains(&key.token));

        // Once it has expired, the making of anyone's key clears it away.
        let (name, there) = (text(&first["metadata"]["name"]), format!("--namespace={}", fixed::RELEASE_NAMESPACE));
        let expired = "tunnel-operator.dev/expires-at=2020-01-01T00:00:00Z";
        world.run_kubectl(&["annotate", "--overwrite", "secret", name, &there, expired]).await;
        secret(&world, &json!({"user": bob.name}), &bob.name).await.unwrap();
        let left =
            async || world.run_kubectl(&["get", "secret,role,rolebinding", name, &there, "--ignore-not-found"]).await;
        eventually("her key to go", async || left().await.is_empty().then_some(())).await;
    });
}

#[test]
fn no_key_is_made_for_a_name_with_no_tunnels_or_over_a_foreign_secret() {
    shared(async |world| {
        let (nobody, name) = (Caller::with_token(&world, ""), &world.namespace);
        for scope in [json!({"user": name}), json!({"namespace": name})] {
            let place = nobody.post("/keys", scope).await.ok();
            let get = ["get", "secret", text(&place["name"]), "-n", text(&place["namespace"]), "--ignore-not-found"];
            assert_eq!(world.run_kubectl(&get).await, "");
        }
        for bad in [json!({}), json!({"group": "a"}), json!({"user": ""}), json!({"user": "u".repeat(513)})] {
            nobody.post("/keys", bad).await.fails(400, "INVALID_INPUT");
        }
        nobody.post("/keys", json!({"user": "u".repeat(9000)})).await.fails(413, "PAYLOAD_TOO_LARGE");

        world.run_kubectl(&["create", "secret", "generic", "tunnel-operator-default-key"]).await;
        Tunnel::create(&world, "web", json!({"service": {"name": "none"}})).await.blocked("ServiceNotFound").await;
        nobody.post("/keys", json!({"namespace": name})).await.fails(500, "INTERNAL_ERROR");
        assert!(world.object("secret/tunnel-operator-default-key").await.unwrap()["data"].is_null());
    });
}
