//! Cloudflare Access in front of a Tunnel.

mod account;
mod admin;
mod basics;
mod closed;
mod company;
mod groups;
mod options;
mod routes;

use sandbox::App;

use crate::support::*;

const APPS: &str = "/accounts/{account}/access/apps";
const POLICIES: &str = "/accounts/{account}/access/policies";
const WEB: &str = "web.example.com";
const DEV: &str = "dev@example.com";
const OTHER: &str = "other@example.org";

fn only(email: &str) -> Value {
    json!({"emails": [email]})
}

fn protected_local(slug: &str) -> Value {
    let mut spec = local_spec(slug, slug);
    spec["access"] = only(DEV);
    spec
}

async fn app_of(world: &World, hostname: &str) -> App {
    world.cloudflare().await.app(hostname).unwrap().clone()
}

/// One that is not the operator's, and lets in only `DEV`.
async fn foreign_app(world: &World, address: &str) -> App {
    let policy = json!({"name": "staff", "decision": "allow", "include": [{"email": {"email": DEV}}]});
    let policy = world.click(Method::POST, POLICIES, policy).await;
    world
        .click(Method::POST, APPS, json!({"type": "self_hosted", "domain": address, "policies": [policy["id"]]}))
        .await;
    app_of(world, address).await
}

async fn delete_app(world: &World, app: &App) {
    world.click(Method::DELETE, &format!("{APPS}/{}", app.id), Value::Null).await;
}

async fn until_no_app(world: &World, hostname: &str) {
    eventually("no application", async || world.cloudflare().await.app(hostname).is_none().then_some(())).await;
}

async fn permit_access(world: &World, permitted: bool) {
    world.control.configure(|settings| settings.access_permission = permitted).await.unwrap();
}
