//! Logins by group, and each domain's own rule for logins.

use super::*;
use crate::{
    cli::support::assert_has,
    ingress::support::{OURS, annotated, until_warned},
};

const GUEST: &str = "guest@example.net";

async fn make_groups(world: &World) {
    let groups = [("Staff", vec![DEV, OTHER]), ("okta/Site Ops", vec![GUEST])];
    let groups = groups.map(|(name, members)| (name.into(), members.into_iter().map(String::from).collect()));
    world
        .control
        .configure(|cloudflare| (cloudflare.groups, cloudflare.login_methods) = (groups.into(), vec!["okta".into()]))
        .await
        .unwrap();
}

#[test]
fn groups_let_their_members_in_and_whoever_is_removed_loses_their_session() {
    isolated(&[], async |world| {
        make_groups(&world).await;
        world.app("web").await;
        let access = json!({"groups": ["staff"], "identityProviderGroups": ["okta/Site Ops"]});
        let tunnel =
            Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}, "access": access})).await;
        for (email, status) in [(DEV, 200), (GUEST, 200), ("stranger@example.com", 403)] {
            world.gets_as(email, WEB, status).await;
        }

        let id = world.click(Method::GET, "/accounts/{account}/access/groups", Value::Null).await[0]["id"].take();
        tunnel.edit(json!({"access": {"groups": [id], "identityProviderGroups": null}})).await;
        tunnel.ready().await;
        assert_eq!(world.visit_as(GUEST, WEB, "/").await.unwrap().status, 403);
        world.gets_as(DEV, WEB, 200).await;

        tunnel.edit(json!({"access": {"groups": ["Staf"]}})).await;
        assert_has(&tunnel.blocked("GroupNotFound").await.1, "Staf");
        world.gets_as(DEV, WEB, 403).await;
    });
}

#[test]
fn a_domain_is_public_has_a_default_or_requires_a_login() {
    let values = [
        "defaultAccess.emails={dev@example.com}",
        "domains[0].name=www.example.com,domains[0].login=public",
        "domains[1].name=example.org,domains[1].login.required.groups={Staff},domains[1].login.required.emailDomains={example.com}",
        "domains[2].name=hooks.example.com,domains[2].login.default.groups={Staff},domains[2].login.allowExempt=true",
    ];
    isolated(&values, async |world| {
        make_groups(&world).await;
        world.app("web").await;
        let routes = ["www.example.com", WEB, "hr.example.org"]
            .map(|hostname| json!({"hostname": hostname, "service": {"name": "web"}}));
        Tunnel::create(&world, "web", json!({"routes": routes})).await.ready().await;
        for (email, hostname, status) in [
            ("", "www.example.com", 200),
            (DEV, WEB, 200),
            (OTHER, WEB, 403),
            (OTHER, "hr.example.org", 200),
            ("", "hr.example.org", 302),
        ] {
            world.gets_as(email, hostname, status).await;
        }

        let spec = json!({"hostname": "wide.example.org", "service": {"name": "web"}, "access": {"emailDomains": ["gmail.com"]}});
        let wide = Tunnel::create(&world, "wide", spec).await;
        assert_has(&wide.blocked("AccessRequired").await.1, "may only narrow");
        wide.edit(json!({"access": {"emailDomains": null, "emails": [DEV]}})).await;
        world.gets_as(DEV, "wide.example.org", 200).await;
        world.gets_as(OTHER, "wide.example.org", 403).await;

        let site = |name: &str, host: &str, access: &str| {
            annotated(ingress(name, host, &[("/", "web")]), OURS, &[("access", access)])
        };
        world.put(site("hooks", "hooks.example.com", "exempt: [/stripe]")).await;
        world.put(site("strict", "strict.example.org", "exempt: [/stripe]")).await;
        world.put(site("mail", "mail.example.org", "emailDomains: [gmail.com]")).await;
        world.reaches("hooks.example.com/stripe", "web").await;
        world.gets("hooks.example.com", 302).await;
        until_warned(&world, "strict", "ExemptionRefused", "allowExempt").await;
        world.gets("strict.example.org/stripe", 302).await;
        until_warned(&world, "mail", "AccessConflict", "may only narrow").await;
        world.gets_as("someone@gmail.com", "mail.example.org", 403).await;
    });
}
