//! The `oidc` auth-provider, against an issuer whose refresh tokens are each good once.

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    sync::Arc,
};

use axum::{
    Form, Json, Router,
    http::StatusCode,
    routing::{get, post},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use sandbox::{World, test::shared};
use serde_json::json;
use tokio::net::TcpListener;

use super::case::cluster;
use crate::{
    cli::support::{App, Developer, assert_has, revocable},
    support::Cluster,
};

/// The ID tokens that it has given. The Nth is bound to the Secret `id-N`, and came with `refresh-N`.
type Issued = Arc<Mutex<Vec<String>>>;

async fn issuer(world: &World) -> (String, Issued) {
    let (listener, issued) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Issued::default());
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (about, world, log) = (json!({"token_endpoint": format!("{url}/token")}), world.clone(), issued.clone());
    let refresh = async move |Form(form): Form<HashMap<String, String>>| {
        let count = log.lock().len();
        let has = |field: &str, value: &str| form.get(field).is_some_and(|given| given == value);
        if !has("refresh_token", &format!("refresh-{count}")) || !has("client_secret", "s&cret") {
            return (StatusCode::BAD_REQUEST, Json(json!({"error": "invalid_grant", "error_description": form})));
        }
        let token = revocable::token(&world, &format!("id-{}", count + 1)).await;
        log.lock().push(token.clone());
        let next = format!("refresh-{}", count + 1);
        (StatusCode::OK, Json(json!({"access_token": "unused", "id_token": token, "refresh_token": next})))
    };
    let routes =
        Router::new().route("/.well-known/openid-configuration", get(Json(about))).route("/token", post(refresh));
    tokio::spawn(axum::serve(listener, routes).into_future());
    (url, issued)
}

fn kubeconfig(world: &World, issuer: &str, id_token: &str, refresh_token: &str) -> String {
    format!(
        "current-context: work
contexts: [{{name: work, context: {{cluster: main, user: me, namespace: {}}}}}]
clusters: [{{name: main, cluster: {}}}]
users:
- name: me
  user:
    auth-provider:
      name: oidc
      config:
        idp-issuer-url: {issuer}/
        client-id: plugin
        client-secret: s&cret
        id-token: {id_token}
        refresh-token: {refresh_token}
",
        world.namespace,
        cluster(json!({}))
    )
}

fn expired() -> String {
    format!("e30.{}.c2ln", BASE64_URL_SAFE_NO_PAD.encode(r#"{"exp":1000}"#))
}

#[test]
fn oidc_tokens_are_renewed_once_between_commands_and_saved_with_nothing_else_changed() {
    shared(async |world| {
        let (dev, (url, issued)) =
            (Developer::without_rights(&world, &revocable::username(&world)), issuer(&world).await);
        dev.grant().await;
        let real = dev.home.path().join("real");
        fs::rename(dev.kubeconfig(), &real).unwrap();
        symlink(&real, dev.kubeconfig()).unwrap();
        fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();

        fs::write(&real, kubeconfig(&world, &url, &expired(), "hunter2")).unwrap();
        let complaint = dev.refused("list").await;
        assert_has(&complaint, "answered invalid_grant: log in again");
        assert!(!complaint.contains("hunter2") && !complaint.contains("s&cret"), "{complaint}");

        fs::write(&real, kubeconfig(&world, &url, &expired(), "refresh-0")).unwrap();
        tokio::join!(dev.run("list"), dev.run("list"), dev.run("list"));
        world.run_kubectl(&["get", "tunnels", "--kubeconfig", real.to_str().unwrap()]).await;
        let [token] = <[String; 1]>::try_from(issued.lock().clone()).unwrap();
        let parsed = |text: String| serde_saphyr::from_str::<serde_json::Value>(&text).unwrap();
        assert_eq!(parsed(fs::read_to_string(&real).unwrap()), parsed(kubeconfig(&world, &url, &token, "refresh-1")));
        assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o640);
        assert_eq!(fs::read_dir(dev.home.path()).unwrap().count(), 2);
    });
}

#[test]
fn up_renews_an_oidc_token_with_the_refresh_token_that_kubectl_saved_meanwhile() {
    shared(async |world| {
        let (dev, (url, issued)) =
            (Developer::without_rights(&world, &revocable::username(&world)), issuer(&world).await);
        dev.grant().await;
        let (app, path) = (App::start(), dev.kubeconfig());
        fs::write(&path, kubeconfig(&world, &url, &expired(), "refresh-0")).unwrap();
        let mut up = dev.up(&app, "--lease 9s").await;

        fs::write(&path, kubeconfig(&world, &url, &expired(), "refresh-1")).unwrap();
        world.run_kubectl(&["get", "tunnels", "--kubeconfig", path.to_str().unwrap()]).await;
        let [ours, kubectls] = <[String; 2]>::try_from(issued.lock().clone()).unwrap();
        fs::write(&path, fs::read_to_string(&path).unwrap().replace(&kubectls, &expired())).unwrap();
        revocable::revoke(&world, "id-1", &ours).await;

        dev.until_heartbeats(1).await;
        up.interrupt().await;
        assert_has(&fs::read_to_string(&path).unwrap(), "refresh-token: refresh-3");
        dev.assert_nothing_left().await;
    });
}
