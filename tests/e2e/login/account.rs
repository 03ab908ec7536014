//! Settings of the account's organization, and of Cloudflare's own, that change what a login does.

use super::*;
use crate::cli::support::assert_has;

#[test]
fn a_renamed_team_is_followed_and_a_blocked_public_hostname_is_not_ready() {
    isolated(&["driftIntervalSec=1"], async |world| {
        let rename = async |domain: &str| {
            world.control.configure(|cloudflare| cloudflare.access_domain = domain.into()).await.unwrap()
        };
        world.app("web").await;
        rename("former.cloudflareaccess.com").await;
        let private =
            Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}, "access": only(DEV)}))
                .await;
        private.status_where("of the former team", |status| status["access"]["team"] == "former").await;
        rename(fixed::ACCESS_DOMAIN).await;
        world.gets_as(DEV, WEB, 200).await;

        let public = Tunnel::create(&world, "open", json!({"slug": "open", "service": {"name": "web"}})).await;
        public.ready().await;
        world.control.configure(|cloudflare| cloudflare.denies_unmatched = true).await.unwrap();
        assert_has(&public.blocked("BlockedByAccess").await.1, "give it a login");
        private.ready().await;
        world.control.configure(|cloudflare| cloudflare.denies_unmatched = false).await.unwrap();
        public.ready().await;
    });
}

#[test]
fn a_shared_login_does_not_redirect_through_many_hostnames() {
    shared(async |world| {
        world.bare_service("web").await;
        let names: Vec<String> = (0..7).map(|number| format!("{}-{number}.example.com", world.namespace)).collect();
        let routes: Value =
            names.iter().map(|hostname| json!({"hostname": hostname, "service": {"name": "web"}})).collect();
        Tunnel::create(&world, "web", json!({"routes": routes, "access": {"emails": [DEV], "shared": true}}))
            .await
            .ready()
            .await;
        let app = app_of(&world, &names[0]).await;
        assert_eq!((app.destinations.len(), &app.settings["eager_redirect_cookie_setting"]), (7, &json!(false)));
    });
}
