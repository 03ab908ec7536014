//! Invariant 10: a URL that serves keeps serving.

use sandbox::scenario::{Action::*, Meddling, Misconfiguration, OLD_ADDRESS, ONE, Outage, ServiceState};

use super::*;
use crate::{controller::simulation::pods::Objects, resource::Reason};

#[test]
fn a_certificate_is_added_while_cloudflare_fails() {
    let mut script = Script::start(&[(FIRST, of_sites(&[Site::at(A), Site { service: "tls", ..Site::at(B) }]))]);
    script.act(Outage(Outage::Cloudflare));
    script.act(Authority("red", Some(1)));
    script.throughout(60, "both are served", |script| script.serves(A) && script.serves(B));
    script.act(RestartPods(FIRST));
    script.throughout(20, "both are served by new pods", |script| script.serves(A) && script.serves(B));
    script.settle();
}

#[test]
fn a_service_is_made_again_as_cloudflare_begins_to_fail() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    script.act(Service("red", "web", ServiceState::Missing));
    script.within(2, "it is missed", |script| script.has_ready_reason(FIRST, "ServiceNotFound"));
    script.act(Outage(Outage::Cloudflare));
    script.act(Service("red", "web", ServiceState::Normal));
    script.keeps_serving(60, A);
}

#[test]
fn a_hostname_moves_to_a_waiting_tunnel() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A, B])), (SECOND, Spec::of(&[B]))]);
    script.put(FIRST, Spec::of(&[A]));
    script.keeps_serving(40, B);
    assert!(script.leads_to(B, SECOND));
}

#[test]
fn a_tunnel_with_a_login_is_renamed() {
    let mut script = Script::start(&[(FIRST, behind_a_login(&[A]))]);
    script.put(SECOND, behind_a_login(&[A]));
    script.act(Replace { old: FIRST, heir: SECOND });
    script.throughout(40, "only its visitor is served", |script| {
        script.answer(A, "/", Some(ONE)).is_some() && !script.serves(A)
    });
    assert!(script.leads_to(A, SECOND) && script.world.picture.tunnel(FIRST).is_none());
}

#[test]
fn a_cluster_is_rebuilt_and_its_pods_are_slow() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    script.act(Outage(Outage::Pods));
    script.act(Restore(vec![FIRST]));
    script.keeps_serving(300, A);
    script.act(Heal(None));
    script.keeps_serving(30, A);
    assert!(script.leads_to(A, FIRST));
    script.settle();
}

#[test]
fn the_old_holder_waits_30_seconds_for_an_heir_that_cannot_start() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A])), (SECOND, Spec::of(&[A]))]);
    script.act(Outage(Outage::Pods));
    script.act(Delete(FIRST));
    script.keeps_serving(29, A);
    script.within(3, "it has let go", |script| !script.serves(A));
    script.settle();
}

#[test]
fn the_old_holder_does_not_wait_for_an_heir_that_has_a_new_restriction() {
    let withholding = of_sites(&[Site { withholds_admin: true, ..Site::at(A) }]);
    for heir in [behind_a_login(&[A]), withholding] {
        let mut script = Script::start(&[(FIRST, Spec::of(&[A])), (SECOND, heir)]);
        script.act(Outage(Outage::Pods));
        script.act(Delete(FIRST));
        script.within(2, "it has let go", |script| !script.serves(A));
    }
}

#[test]
fn the_old_holder_does_not_wait_after_a_lapse() {
    let mut script = Script::start(&[(FIRST, Spec { is_local: true, ..owned(&[A]) }), (SECOND, Spec::of(&[A]))]);
    script.act(Outage(Outage::Pods));
    script.act(Abandon(FIRST));
    script.within(14, "it has gone", |script| script.world.picture.tunnel(FIRST).is_none());
}

#[test]
fn the_token_loses_sight_of_a_zone() {
    let mut script = Script::start(&[(FIRST, behind_a_login(&[ORG])), (SECOND, Spec::of(&["b.example.org"]))]);
    script.act(Outage(Outage::ZoneLost));
    script.act(Crash);
    script.act(Delete(SECOND));
    script.throughout(300, "the login stands", |script| {
        script.answer(ORG, "/", Some(ONE)).is_some() && !script.serves(ORG)
    });
    assert!(script.has_ready_reason(SECOND, "CloudflareUnauthorized"), "it must not go while its record is there");
    script.settle();
    assert!(script.world.picture.record("b.example.org").is_none());
}

#[test]
fn an_owner_adds_a_route_whose_name_is_taken() {
    let mut script = Script::start(&[(NEIGHBOUR, Spec::of(&[B])), (FIRST, owned(&[A]))]);
    script.act(Meddle(Meddling::AddForeignRecord, C));
    script.put(FIRST, owned(&[A, B, C]));
    script.keeps_serving(60, A);
    assert!(script.has_ready_reason(FIRST, "SlugConflict"));
    script.put(FIRST, owned(&[A]));
    script.keeps_serving(5, A);
    assert!(script.has_ready_reason(FIRST, "Ready"));
}

#[test]
fn a_tunnel_is_renamed_in_the_dashboard() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    let before = script.world.picture.cloudflare_tunnels.clone();
    script.act(Meddle(Meddling::RenameTunnel, A));
    script.act(Crash);
    script.keeps_serving(130, A);
    assert_eq!(script.world.picture.cloudflare_tunnels, before);
}

#[test]
fn a_hostname_is_removed_while_access_is_out_of_reach() {
    let mut script = Script::start(&[(FIRST, behind_a_login(&[A, B]))]);
    script.act(Meddle(Meddling::RenameApp, B));
    script.act(Outage(Outage::Access));
    script.act(Crash);
    script.put(FIRST, behind_a_login(&[A]));
    script.throughout(20, "the other is served", |script| script.answer(A, "/", Some(ONE)).is_some());
    script.act(Crash);
    script.settle();
    assert_eq!(script.world.picture.apps, [A]);
}

#[test]
fn a_change_of_the_settings_is_held_back_until_the_admin_confirms_it() {
    for (slip, host) in
        [(Misconfiguration::InstallId, A), (Misconfiguration::BaseDomain, A), (Misconfiguration::Domains, ORG)]
    {
        let mut script = Script::start(&[(FIRST, owned(&[host]))]);
        let before = script.world.picture.records.clone();
        script.act(Misconfiguration(Some(slip)));
        script.keeps_serving(300, host);
        let problem = script.degraded(FIRST).unwrap();
        assert_eq!((problem.reason, &script.world.picture.records), (Reason::ChangeNotConfirmed, &before));

        // The admin now asks for the outage, so the oracle must not count it as a violation.
        script.world.oracle.excuse(FIRST);
        script.world.values.settings.confirm_change = problem.message.rsplit('=').next().map(Into::into);
        script.act(Crash);
        script.within(10, "it goes ahead", |script| {
            script.degraded(FIRST).is_none_or(|current| current.reason != problem.reason)
        });
    }
}

#[test]
fn an_heir_that_sees_the_zone_late_keeps_the_old_record_before_it_takes_the_name() {
    let mut script = Script::start(&[(SECOND, Spec::of(&[B]))]);
    script.act(Meddle(Meddling::AddOldRecord, ORG));
    script.put(FIRST, Spec::of(&[ORG]));
    script.within(20, "the record is taken over", |script| script.leads_to(ORG, FIRST));
    script.put(SECOND, Spec::of(&[ORG, B]));
    script.wait(5);
    script.act(Outage(Outage::ZoneLost));
    script.act(Crash);
    script.act(Delete(FIRST));
    script.wait(5);
    script.act(Heal(None));
    script.within(40, "the heir has it", |script| script.leads_to(ORG, SECOND));
    script.act(Delete(SECOND));
    script.within(30, "the old record is back", |script| {
        script.world.picture.record(ORG).is_some_and(|record| record.content == OLD_ADDRESS)
    });
}

#[test]
fn an_upgrade_replaces_the_pods_of_ten_tunnels_at_a_time() {
    let mut script = Script::start(&[]);
    for number in 0..25 {
        let host = format!("host-{number}.example.com").leak();
        script.put(Name { namespace: "red", name: format!("t{number}").leak() }, Spec::of(&[host]));
    }
    script.wait(20);
    let count = |script: &Script, test: fn(&Objects) -> bool| {
        script.world.cluster.tunnels.values().filter(|stored| test(&stored.objects)).count()
    };
    for stored in script.world.cluster.tunnels.values_mut() {
        stored.objects.is_outdated = true;
    }
    script.act(Outage(Outage::Pods));
    script.act(Crash);
    script.throughout(30, "few are changing", |script| count(script, Objects::is_changing) <= 10);
    script.within(40, "stuck rollouts give up their turns", |script| count(script, Objects::is_changing) == 20);
    script.act(Heal(None));
    script.within(10, "all are upgraded", |script| {
        count(script, |objects| objects.is_outdated || objects.is_changing()) == 0
    });
}
