//! The cluster's users, and the kubeconfig with a context for each.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt};

use anyhow::Result;
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};
use serde_json::json;

use super::pki::Authority;
use crate::{fixed, layout::Layout};

pub const TOKEN_FILE: &str = "tokens.csv";
const DEVELOPERS: &str = "developers";

struct User {
    context: &'static str,
    name: &'static str,
    group: &'static str,
}

const TOKEN_USERS: [User; 3] = [
    User { context: "admin", name: "admin", group: "system:masters" },
    User { context: "dev-a", name: "dev-a@example.com", group: DEVELOPERS },
    User { context: "dev-b", name: "dev-b@example.com", group: DEVELOPERS },
];
const CERTIFICATE_USER: User = User { context: "dev-cert", name: "dev-cert@example.com", group: DEVELOPERS };

impl User {
    fn token(&self) -> String {
        format!("sandbox-{}-token", self.context)
    }
}

pub fn token_of(user: &str) -> Option<String> {
    TOKEN_USERS.iter().find(|known| known.context == user || known.name == user).map(User::token)
}

/// Writes the API server's list of tokens, and the kubeconfig.
pub fn write_files(layout: &Layout, authority: &Authority) -> Result<()> {
    let tokens = TOKEN_USERS.map(|user| format!("{},{},{},{}\n", user.token(), user.name, user.context, user.group));
    fs::write(layout.file(TOKEN_FILE), tokens.concat())?;

    let identity = authority.client(CERTIFICATE_USER.name, CERTIFICATE_USER.group)?;
    let mut users = Vec::from(TOKEN_USERS.map(|user| json!({"name": user.context, "user": {"token": user.token()}})));
    users.push(json!({
        "name": CERTIFICATE_USER.context,
        "user": {"client-certificate": identity.certificate, "client-key": identity.key},
    }));
    let context = |user: &serde_json::Value| json!({"name": user["name"], "context": {"cluster": "sandbox", "user": user["name"]}});
    let kubeconfig = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "admin",
        "clusters": [{
            "name": "sandbox",
            "cluster": {"server": format!("https://{}", fixed::API_SERVER), "certificate-authority": layout.ca()},
        }],
        "contexts": users.iter().map(context).collect::<Vec<_>>(),
        "users": users,
    });
    let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(layout.kubeconfig())?;
    file.write_all(serde_saphyr::to_string(&kubeconfig)?.as_bytes())?;
    Ok(())
}

pub async fn admin(layout: &Layout) -> Result<Client> {
    client(Kubeconfig::read_from(layout.kubeconfig())?, "admin", "default").await
}

/// A client that reports each failure, where kube's default would retry.
pub async fn client(kubeconfig: Kubeconfig, context: &str, namespace: &str) -> Result<Client> {
    let options = KubeConfigOptions { context: Some(context.into()), ..Default::default() };
    let mut config = Config::from_custom_kubeconfig(kubeconfig, &options).await?;
    config.default_namespace = namespace.into();
    config.default_retry = false;
    Ok(config.try_into()?)
}
