//! Tokens that a test can take back.

use sandbox::{World, test::eventually};

/// A token of the namespace's default service account, good while the Secret `name` exists.
pub async fn token(world: &World, name: &str) -> String {
    world.kubectl(&["create", "secret", "generic", name]).await.unwrap().ok().unwrap();
    let create = ["create", "token", "default", "--bound-object-kind=Secret", "--bound-object-name", name];
    world.kubectl(&create).await.unwrap().ok().unwrap().trim().into()
}

pub fn username(world: &World) -> String {
    format!("system:serviceaccount:{}:default", world.namespace)
}

/// Returns once the API server, which remembers a token for 10 seconds, refuses it.
pub async fn revoke(world: &World, name: &str, token: &str) {
    world.kubectl(&["delete", "secret", name]).await.unwrap().ok().unwrap();
    let mut config = kube::Config::infer().await.unwrap();
    config.auth_info.token = Some(token.into());
    let client = kube::Client::try_from(config).unwrap();
    eventually("the token to be refused", async || client.list_core_api_versions().await.err()).await;
}
