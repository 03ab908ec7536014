//! What the company has set up in Access stays in force.

use super::*;
use crate::cli::support::{Developer, assert_has};

#[test]
fn a_tenants_login_does_not_override_the_companys() {
    isolated(&["leaderElection=false", "driftIntervalSec=1"], async |world| {
        const HR: &str = "hr.example.com";
        world.app("web").await;
        let spec = |slug: &str| json!({"slug": slug, "service": {"name": "web"}, "access": only(OTHER)});
        let earlier = Tunnel::create(&world, "web", spec("web")).await;
        world.gets_as(OTHER, WEB, 200).await;
        foreign_app(&world, "*.example.com").await;

        let later = Tunnel::create(&world, "hr", spec("hr")).await;
        assert_has(&later.blocked("AccessConflict").await.1, "overrides the Access application for *.example.com");
        assert_eq!(world.cloudflare().await.app(HR), None);
        later.edit(json!({"access": null})).await;
        world.gets_as(DEV, HR, 200).await;
        world.gets_as(OTHER, HR, 403).await;

        // A login that was there first goes on serving, and lets in no one new.
        earlier.degraded("AccessConflict").await;
        earlier.edit(json!({"access": {"emails": [OTHER, "third@example.org"]}})).await;
        earlier.blocked("AccessConflict").await;
        assert_eq!(world.visit_as(OTHER, WEB, "/").await.unwrap().status, 200);
        assert_eq!(world.visit_as("third@example.org", WEB, "/").await.unwrap().status, 403);

        world.upgrade(&["allowLoginOverride=true"]).await;
        world.gets_as("third@example.org", WEB, 200).await;
    });
}

#[test]
fn what_an_admin_added_to_an_application_is_kept() {
    shared(async |world| {
        let [host, theirs] = ["", "-theirs"].map(|suffix| format!("{}{suffix}.example.com", world.namespace));
        let tunnel = Tunnel::create(&world, "app", protected_local(&world.namespace)).await;
        tunnel.ready().await;
        let path = format!("{APPS}/{}", app_of(&world, &host).await.id);
        let mut edited = world.click(Method::GET, &path, Value::Null).await;
        (edited["session_duration"], edited["allowed_idps"]) = (json!("30m"), json!(["okta"]));
        edited["policies"] = json!([edited["policies"][0]["id"]]);
        edited["destinations"].as_array_mut().unwrap().push(json!({"type": "public", "uri": theirs}));
        world.click(Method::PUT, &path, edited).await;
        let before = app_of(&world, &host).await;

        tunnel.edit(json!({"access": only(OTHER)})).await;
        tunnel.ready().await;
        let after = app_of(&world, &host).await;
        assert_eq!(json!(after.policies[0].include), json!([{"email": {"email": OTHER}}]));
        assert!(after.policies[0].reusable);
        assert_eq!((&after.id, &after.aud, &after.destinations), (&before.id, &before.aud, &before.destinations));
        assert_eq!(
            (&after.settings["session_duration"], &after.settings["allowed_idps"]),
            (&json!("30m"), &json!(["okta"]))
        );
    });
}

#[test]
fn what_the_account_lacks_for_a_login_is_named() {
    isolated(&["leaderElection=false", "driftIntervalSec=1"], async |world| {
        let dev = Developer::new(&world).await;
        dev.until_doctor_says("guests have no way to log in").await;
        world.control.configure(|cloudflare| cloudflare.login_methods.push("onetimepin".into())).await.unwrap();
        dev.until_doctor_says("guests have a way to log in").await;

        world.bare_service("web").await;
        world.control.configure(|cloudflare| cloudflare.has_organization = false).await.unwrap();
        let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web"}, "access": only(DEV)})).await;
        assert_has(&tunnel.blocked("CloudflareUnauthorized").await.1, "must set up Zero Trust");
        world
            .control
            .configure(|cloudflare| (cloudflare.has_organization, cloudflare.access_permission) = (true, false))
            .await
            .unwrap();
        dev.until_doctor_says("403 with error 1010: auth.forbidden").await;
        permit_access(&world, true).await;
        tunnel.ready().await;
    });
}
