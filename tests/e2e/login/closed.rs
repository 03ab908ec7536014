//! A login fails closed whatever happens.

use super::*;

/// The operator's writes of applications and records since its `first` call, as `POST apps`.
async fn writes_since(world: &World, first: usize) -> Vec<String> {
    let calls = world
        .calls()
        .await
        .split_off(first)
        .into_iter()
        .filter(|call| call.is_write() && !call.path.ends_with("/revoke_tokens") && call.status < 400);
    let kind = |path: &str| ["apps", "dns_records"].into_iter().find(|kind| path.contains(kind));
    calls.filter_map(|call| Some(format!("{} {}", call.method, kind(&call.path)?))).collect()
}

#[test]
fn faults_drift_restarts_and_restores_never_open_a_hostname() {
    isolated(&["driftIntervalSec=1", "sweep.graceSec=2", "leaderElection=false"], async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}})).await;
        world.reaches(WEB, "web").await;
        a_login_that_cannot_be_made_closes_the_hostname(&world, &tunnel).await;
        a_failure_closes_only_what_is_not_yet_guarded(&world, &tunnel).await;
        changes_in_the_dashboard_are_undone(&world, &tunnel).await;
        a_restart_writes_nothing_even_without_the_permission(&world, &tunnel).await;
        a_restore_keeps_the_application_and_the_sweep_takes_an_orphans(&world, &tunnel).await;
    });
}

async fn a_login_that_cannot_be_made_closes_the_hostname(world: &World, tunnel: &Tunnel) {
    permit_access(world, false).await;
    tunnel.edit(json!({"access": only(DEV)})).await;
    assert!(tunnel.blocked("CloudflareUnauthorized").await.1.contains("Access"));
    assert_eq!(world.visit(WEB, "/").await.unwrap().status, 530);

    // Giving up on it needs no permission.
    tunnel.edit(json!({"access": null})).await;
    assert!(condition(&tunnel.ready().await, "Degraded").is_null());
    world.reaches(WEB, "web").await;

    // The rules close it even where the record cannot be removed.
    permit_access(world, true).await;
    let broken = Fault::cloudflare(Effect::status(503)).writes_only().path("/access/|/dns_records");
    let broken = world.control.add_fault(broken).await.unwrap();
    tunnel.edit(json!({"access": only(DEV)})).await;
    tunnel.blocked("CloudflareError").await;
    world.gets(WEB, 503).await;
    world.control.remove_fault(broken).await.unwrap();
    tunnel.ready().await;
    world.gets_as(DEV, WEB, 200).await;
}

async fn a_failure_closes_only_what_is_not_yet_guarded(world: &World, tunnel: &Tunnel) {
    const NEW: &str = "new.example.com";
    let outage =
        async || world.control.add_fault(Fault::cloudflare(Effect::status(503)).path("/access/")).await.unwrap();
    let down = outage().await;
    tunnel.edit(json!({"routes": [{"hostname": NEW, "service": {"name": "web"}}]})).await;
    assert_eq!(tunnel.blocked("CloudflareError").await.0, "Active");
    assert_eq!(world.visit(NEW, "/").await.unwrap().status, 530);
    assert_eq!(world.visit_as(DEV, WEB, "/").await.unwrap().status, 200);

    // Someone who was struck off must not stay in for as long as the old policy stands.
    tunnel.edit(json!({"access": only(OTHER)})).await;
    world.gets_as(DEV, WEB, 503).await;
    let first = world.calls().await.len();
    world.control.remove_fault(down).await.unwrap();
    tunnel.ready().await;
    world.gets_as(OTHER, NEW, 200).await;
    tunnel.edit(json!({"routes": null})).await;
    until_no_app(world, NEW).await;
    let order = ["POST apps", "PUT apps", "POST dns_records", "DELETE dns_records", "DELETE apps"];
    assert_eq!(writes_since(world, first).await, order);

    // A login that cannot be removed stays in force, and the status says so.
    let down = outage().await;
    tunnel.edit(json!({"access": null})).await;
    let status = tunnel.status_where("degraded", |status| condition(status, "Degraded").is_object()).await;
    assert_eq!(status["protected"], true);
    assert_eq!(world.visit(WEB, "/").await.unwrap().status, 302);
    world.control.remove_fault(down).await.unwrap();
    tunnel.edit(json!({"access": only(DEV)})).await;
    world.gets_as(DEV, WEB, 200).await;
}

async fn changes_in_the_dashboard_are_undone(world: &World, tunnel: &Tunnel) {
    let app = app_of(world, WEB).await;
    let (path, right) = (format!("{APPS}/{}", app.id), json!(app.policies[0]));
    let with = |field: &str, value: Value| {
        let mut policy = right.clone();
        policy[field] = value;
        policy
    };
    let everyone = || json!([{"everyone": {}}]);
    let bypass = json!({"name": "open", "decision": "bypass", "include": everyone()});
    let mut theirs = with("include", everyone());
    theirs["name"] = json!("theirs");
    let reusable = world.click(Method::POST, POLICIES, theirs).await;
    let edits = [
        json!([with("include", everyone())]),
        json!([with("exclude", everyone())]),
        json!([with("require", json!([{"any_valid_service_token": {}}]))]),
        json!([reusable["id"]]),
        json!([right, bypass]),
    ];
    for policies in edits {
        let edited = json!({"type": "self_hosted", "name": app.name, "domain": WEB, "policies": policies});
        world.click(Method::PUT, &path, edited).await;
        assert_ne!(world.visit(WEB, "/").await.unwrap().status, 200, "{policies}");
        eventually(&format!("{policies} to be undone"), async || {
            let [policy] = app_of(world, WEB).await.policies.try_into().ok()?;
            (json!(policy) == with("id", json!(policy.id))).then_some(())
        })
        .await;
    }
    let policy = format!("{POLICIES}/{}", app_of(world, WEB).await.policies[0].id);
    world.click(Method::PUT, &policy, with("include", everyone())).await;
    world.gets_as(OTHER, WEB, 403).await;
    delete_app(world, &app).await;
    assert_ne!(world.visit(WEB, "/").await.unwrap().status, 200);
    world.gets_as(DEV, WEB, 200).await;
    tunnel.status_where("guarded anew", |status| status["access"]["audiences"][WEB] != app.aud).await;
}

async fn a_restart_writes_nothing_even_without_the_permission(world: &World, tunnel: &Tunnel) {
    for permitted in [false, true] {
        tunnel.ready().await;
        let before = tunnel.get().await;
        world.scale_operator(0).await;
        permit_access(world, permitted).await;
        let first = world.calls().await.len();
        world.scale_operator(1).await;
        world.settle().await;
        assert_eq!(tunnel.get().await, before);
        assert_eq!(world.visit_as(DEV, WEB, "/").await.unwrap().status, 200);
        // Any read for one Tunnel starts by finding its tunnel by name.
        for call in world.calls().await.split_off(first) {
            assert!(!call.is_write() && !call.query.contains("name=k8s-"), "{call:?}");
        }
    }
}

async fn a_restore_keeps_the_application_and_the_sweep_takes_an_orphans(world: &World, tunnel: &Tunnel) {
    let orphan = Tunnel::create(world, "orphan", protected_local("orphan")).await;
    orphan.ready().await;
    let (app, foreign) = (app_of(world, WEB).await, foreign_app(world, "theirs.example.com").await);
    let spec = tunnel.get().await.unwrap()["spec"].take();
    world.scale_operator(0).await;
    for lost in [tunnel, &orphan] {
        lost.patch(json!({"metadata": {"finalizers": null}})).await;
        lost.remove().await;
    }
    eventually("its old Secret to go", async || world.object("secret/web-tunnel").await.is_none().then_some(())).await;
    let restored = Tunnel::create(world, "web", spec).await;
    let first = world.calls().await.len();
    world.scale_operator(1).await;
    restored.ready().await;
    until_no_app(world, "orphan.example.com").await;
    // The restored Tunnel's record moves once its pod is ready, which may be before the sweep or after.
    let mut deletions = writes_since(world, first).await;
    deletions.retain(|write| write.starts_with("DELETE"));
    assert_eq!(deletions, ["DELETE dns_records", "DELETE apps"]);
    world.gets_as(DEV, WEB, 200).await;
    assert_eq!(app_of(world, WEB).await, app);

    restored.remove().await;
    assert_eq!(world.cloudflare().await.apps, [foreign]);
    let is_ours = |policy: &sandbox::Policy| policy.name.starts_with("tunnel-operator:");
    eventually("the orphan's policy to go", async || {
        (!world.cloudflare().await.policies.iter().any(is_ours)).then_some(())
    })
    .await;
}

#[test]
fn a_crash_at_any_call_to_access_opens_nothing_and_leaks_nothing() {
    isolated(&["leaderElection=false"], async |world| {
        const HOST: &str = "app.example.com";
        let crash_at = async |effect: &Effect, method: &str, path: &str| {
            let fault = Fault::cloudflare(effect.clone()).method(method).path(path).times(1);
            world.control.add_fault(fault).await.unwrap()
        };
        let never_open = async {
            loop {
                let now = world.cloudflare().await;
                assert!(now.record(HOST).is_none() || now.app(HOST).is_some(), "{now:?}");
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        };
        let lives = async {
            for effect in [Effect::CrashBefore, Effect::CrashAfter] {
                let mut faults = vec![crash_at(&effect, "GET", "/organizations$").await];
                for method in ["POST", "DELETE"] {
                    faults.push(crash_at(&effect, method, "/access/policies").await);
                }
                for method in ["POST", "PUT", "DELETE"] {
                    faults.push(crash_at(&effect, method, "/access/apps").await);
                }
                let tunnel = Tunnel::create(&world, "app", protected_local("app")).await;
                tunnel.ready().await;
                faults.push(crash_at(&effect, "GET", "/access/apps$").await);
                tunnel.edit(json!({"access": only(OTHER)})).await;
                tunnel.ready().await;
                assert_eq!(world.visit_as(DEV, HOST, "/").await.unwrap().status, 403);
                assert_eq!(world.cloudflare().await.apps.len(), 1);
                faults.push(crash_at(&effect, "GET", "/access/apps$").await);
                tunnel.remove().await;
                assert!(world.cloudflare().await.is_empty());
                for fault in faults {
                    assert_eq!(world.control.remove_fault(fault).await.unwrap(), 1, "{effect:?}, fault {fault}");
                }
            }
        };
        tokio::select! {
            () = lives => {}
            _ = never_open => {}
        }
    });
}
