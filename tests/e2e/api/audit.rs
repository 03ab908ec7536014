//! The audit trail's rows about hostnames and logins.

use super::client::Caller;
use crate::{
    gateway::support::{gateway, route, with_login},
    ingress::support::host,
    support::*,
};

#[test]
fn each_hostname_and_each_change_of_a_login_has_a_row_that_names_who_asked() {
    shared(async |world| {
        world.app("web").await;
        world.put(gateway(None)).await;
        let [of_route, of_ingress] = ["route", "ingress"].map(|label| host(&world, label));
        let admin = Caller::admin(&world);
        for (object, hostname, tunnel) in [
            (route(&world, "site", &of_route, "web"), &of_route, "gateway-shared"),
            (ingress("site", &of_ingress, &[("/", "web")]), &of_ingress, "ingress"),
        ] {
            let kind = object["kind"].as_str().unwrap();
            world.put(object.clone()).await;
            world.reaches(hostname, "web").await;
            let trail = format!("/audit?tunnelId={}", Tunnel::named(&world, &world.namespace, tunnel).uid().await);
            let gains = async |count: usize, event: &str, allowed: Value| {
                let rows = async || {
                    let all = admin.get(&trail).await.ok().as_array()?.clone();
                    Some(all.into_iter().filter(|row| row["askedBy"].is_string()).collect::<Vec<Value>>())
                        .filter(|rows| rows.len() >= count)
                };
                let rows = eventually(event, rows).await;
                let told = ["event", "hostname", "askedBy", "allowed"].map(|field| rows[count - 1][field].clone());
                assert_eq!(
                    json!(told),
                    json!([event, hostname, format!("{kind} {}/site", world.namespace), allowed]),
                    "{rows:#?}"
                );
            };
            gains(1, "hostname.published", json!([])).await;
            world.put(with_login(object.clone(), "emails: [dev@example.com]")).await;
            gains(2, "login.changed", json!(["dev@example.com"])).await;
            world.put(object.clone()).await;
            gains(3, "login.removed", json!([])).await;
            world.run_kubectl(&["delete", kind, "site"]).await;
            gains(4, "hostname.withdrawn", json!([])).await;
        }
    });
}
