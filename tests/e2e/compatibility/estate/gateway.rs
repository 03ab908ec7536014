//! The release's example of a Gateway with two teams, and more routes on it.

use super::{Expectation, VISITOR, apply_example, get, get_logged_in};
use crate::{
    gateway::support::{API, public_because, route, with_login},
    support::*,
};

pub const HELD: &str = "held.apps.example.com";

/// `shop` is in the namespace of the example's first team.
pub async fn create(shop: &World) -> Vec<Expectation> {
    let within = |namespace: &str| World { namespace: namespace.into(), ..shop.clone() };
    let (platform, wiki) = (within("platform"), within("wiki"));
    apply_example(&platform, "gateway/gateway").await;
    apply_example(shop, "gateway/shop").await;
    apply_example(&wiki, "gateway/wiki").await;

    let staff = route(&platform, "staff", "staff.apps.example.com", "pages");
    wiki.put(with_login(staff, &format!("emails: [{VISITOR}]"))).await;
    let authority = json!({"group": "", "kind": "Secret", "name": "ca"});
    let spec = json!({
        "targetRefs": [{"group": "", "kind": "Service", "name": "secure"}],
        "validation": {"caCertificateRefs": [authority], "hostname": "secure.internal"},
    });
    shop.put(json!({"apiVersion": API, "kind": "BackendTLSPolicy", "metadata": {"name": "secure"}, "spec": spec}))
        .await;
    shop.put(route(&platform, "secure", "secure.apps.example.com", "secure")).await;
    hold_against_an_older_rival(&platform, &wiki, shop).await;
    let connector = json!({"replicas": 2, "resources": {"limits": {"memory": "200Mi"}}});
    Tunnel::named(shop, "platform", "gateway-shared").edit(json!({"connector": connector})).await;

    vec![
        (get(shop, "shop.apps.example.com").header("X-Canary", "always"), 200, "Hostname: canary-"),
        (get(shop, "wiki.apps.example.com/docs/start"), 200, "GET /start "),
        (get(shop, "staff.apps.example.com"), 302, ""),
        (get_logged_in(shop, "staff.apps.example.com"), 200, "Hostname: pages-"),
        (get(shop, "secure.apps.example.com"), 200, "Hostname: secure-"),
        (get(shop, HELD), 200, "Hostname: pages-"),
    ]
}

/// Afterwards the rival's route is the oldest, so only the router's table says who holds the hostname.
async fn hold_against_an_older_rival(platform: &World, holder: &World, rival: &World) {
    holder.put(route(platform, "first", HELD, "pages")).await;
    public_because(holder, "first", "Public").await;
    rival.put(route(platform, "rival", HELD, "web")).await;
    public_because(rival, "rival", "SlugConflict").await;
    holder.put(route(platform, "second", HELD, "pages")).await;
    public_because(holder, "second", "Public").await;
    holder.run_kubectl(&["delete", "httproute", "first"]).await;
}
