//! Invariants 4, 7 and 12: one tenant or hostname harms no other.

use sandbox::scenario::{Action::*, Meddling, ONE, Outage};

use super::*;
use crate::resource::Phase;

const SHOP: &str = "shop.apps.example.com";
const WILDCARD: &str = "*.apps.example.com";

#[test]
fn a_hostname_in_a_forbidden_zone_stops_no_other_and_not_the_deletion() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    script.act(Outage(Outage::ZoneLost));
    script.put(FIRST, Spec::of(&[A, ORG, B]));
    script.within(3, "the new one is served", |script| script.serves(B));
    script.put(FIRST, Spec::of(&[A, B, C]));
    script.within(3, "it is ready", |script| script.has_ready_reason(FIRST, "Ready"));
    script.put(FIRST, Spec::of(&[A, ORG]));
    script.wait(5);
    script.act(Delete(FIRST));
    script.within(10, "it has gone", |script| script.world.picture.tunnels.is_empty());
}

#[test]
fn a_hostname_that_left_is_freed_while_another_fails() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A, B]))]);
    script.act(Outage(Outage::ZoneLost));
    script.put(FIRST, Spec::of(&[A, ORG]));
    script.wait(3);
    script.put(NEIGHBOUR, owned(&[B]));
    script.within(5, "another has it", |script| script.has_ready_reason(NEIGHBOUR, "Ready"));
}

#[test]
fn ninety_five_conflicts_cost_few_calls_and_delay_no_edit() {
    let mut script = Script::start(&[(SECOND, Spec::of(&[C]))]);
    let mut hosts: Vec<&str> = (0..95).map(|number| &*format!("old-{number}.example.com").leak()).collect();
    for host in &hosts {
        script.act(Meddle(Meddling::AddForeignRecord, host));
    }
    let before = script.world.calls.to_cloudflare;
    script.put(FIRST, Spec::of(&hosts));
    script.wait(20);
    hosts.push(A);
    script.put(FIRST, Spec::of(&hosts));
    script.put(SECOND, Spec::of(&[B, C]));
    script.within(5, "both edits are served", |script| script.serves(A) && script.serves(B));
    let calls = script.world.calls.to_cloudflare - before;
    assert!(calls < 30 && script.has_ready_reason(FIRST, "DnsConflict"), "{calls} calls");
}

#[test]
fn a_wildcard_with_a_login_locks_no_one_out_of_another_namespace() {
    let mut script = Script::start(&[(NEIGHBOUR, Spec::of(&[SHOP]))]);
    script.put(FIRST, behind_a_login(&[WILDCARD]));
    script.keeps_serving(30, SHOP);
    assert!(script.answer(WILDCARD, "/", Some(ONE)).is_some() && !script.serves(WILDCARD));
    script.act(Delete(FIRST));
    script.keeps_serving(30, SHOP);
    assert!(script.world.picture.apps.is_empty());
}

#[test]
fn a_login_is_removed_below_a_wildcard_that_has_one() {
    let mut script = Script::start(&[(FIRST, behind_a_login(&[WILDCARD])), (NEIGHBOUR, behind_a_login(&[SHOP]))]);
    script.put(NEIGHBOUR, Spec::of(&[SHOP]));
    script.throughout(10, "its visitor is served", |script| script.answer(SHOP, "/", Some(ONE)).is_some());
    assert!(script.serves(SHOP));
}

#[test]
fn reserving_a_domain_evicts_no_live_name_unasked() {
    let mut script = Script::start(&[(NEIGHBOUR, Spec::of(&[SHOP]))]);
    script.world.values.settings.domains.0[1].namespaces = Some(vec!["red".into()]);
    script.act(Crash);
    script.put(FIRST, Spec::of(&[WILDCARD]));
    script.throughout(130, "it is blue's", |script| script.answer(SHOP, "/", None) == Some(("blue", "web")));
    assert!(script.serves(WILDCARD) && script.degraded(NEIGHBOUR).unwrap().message.contains(SHOP));
}

#[test]
fn after_a_restore_the_waiter_comes_first() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A])), (NEIGHBOUR, Spec::of(&[A]))]);
    script.act(Restore(vec![NEIGHBOUR, FIRST]));
    script.throughout(300, "it is red's", |script| script.answer(A, "/", None) == Some(("red", "web")));
    assert!(script.has_ready_reason(FIRST, "Ready") && script.has_ready_reason(NEIGHBOUR, "SlugConflict"));
}

#[test]
fn a_deleted_ingress_gives_up_its_place_in_line_at_once() {
    let ingresses = Name { namespace: "blue", name: "ingress" };
    let mut script = Script::start(&[(FIRST, Spec::of(&[A])), (ingresses, Spec::of(&[A]))]);
    script.act(Delete(ingresses));
    script.wait(1);
    script.put(SECOND, Spec::of(&[A]));
    script.act(Delete(FIRST));
    script.keeps_serving(40, A);
    assert!(script.leads_to(A, SECOND));
}

#[test]
fn a_login_from_before_a_restore_is_swept_though_a_namesake_waits() {
    let mut script = Script::start(&[(FIRST, behind_a_login(&[A])), (SECOND, Spec::of(&[B]))]);
    script.act(Restore(vec![SECOND]));
    script.wait(10);
    script.put(FIRST, Spec::of(&[B]));
    script.settle();
    assert!(script.world.picture.apps.is_empty());
}

#[test]
fn a_namespaces_limits_hold_and_evict_no_one() {
    let limits = ["--max-tunnels-per-namespace=1", "--max-hostnames-per-namespace=2"];
    let tunnels = [(FIRST, Spec::of(&[A, B, C])), (SECOND, Spec::of(&[ORG])), (NEIGHBOUR, Spec::of(&[SHOP]))];
    let mut script = Script::with_flags(&limits, &tunnels);
    assert_eq!([A, B, C, ORG, SHOP].map(|host| script.serves(host)), [true, true, false, false, true]);
    assert!(script.has_ready_reason(FIRST, "QuotaExceeded") && script.has_ready_reason(SECOND, "QuotaExceeded"));

    script.world.values.settings.max_hostnames_per_namespace = Some(1);
    script.act(Crash);
    script.throughout(130, "both are served", |script| script.serves(A) && script.serves(B));
    script.act(Delete(FIRST));
    script.within(10, "the next has its turn", |script| script.serves(ORG));
}

#[test]
fn a_tunnel_that_met_a_full_zone_comes_up_once_there_is_room() {
    for spec in [Spec::of(&[B]), Spec { is_local: true, ..owned(&[B]) }] {
        let mut script = Script::start(&[(NEIGHBOUR, Spec::of(&[A]))]);
        script.world.cloudflare.record_quota = Some(1);
        script.put(FIRST, spec);
        script.wait(10);
        assert!(script.has_ready_reason(FIRST, "CloudflareError"));
        script.act(Delete(NEIGHBOUR));
        script.within(70, "it is active", |script| script.status(FIRST).phase == Some(Phase::Active));
    }
}

#[test]
fn one_namespace_leaves_a_quarter_of_a_zone_to_the_others() {
    let hosts: Vec<&str> = (0..200).map(|number| &*format!("host-{number}.example.com").leak()).collect();
    let mut script = Script::start(&[(FIRST, Spec::of(&hosts))]);
    assert!(script.world.picture.records.len() == 150 && script.has_ready_reason(FIRST, "QuotaExceeded"));
    script.put(SECOND, Spec::of(&[A]));
    script.put(NEIGHBOUR, Spec::of(&[B]));
    script.within(5, "only the other namespace is served", |script| {
        script.serves(B) && script.has_ready_reason(SECOND, "QuotaExceeded")
    });

    script.world.values.settings.max_hostnames_per_namespace = Some(300);
    script.act(Crash);
    script.within(10, "the admin's limit counts in its place", |script| script.serves(A));
}

#[test]
fn after_a_restore_a_rival_on_the_same_gateway_comes_first() {
    let (gateway, host) = (Name { namespace: "red", name: "gateway-edge" }, "d.example.com");
    for does_the_holder_return in [true, false] {
        let contested = of_sites(&[Site { has_rival: true, ..Site::at(host) }]);
        let mut script = Script::start(&[(gateway, Spec::of(&[host])), (gateway, contested.clone())]);
        script.act(Restore(vec![gateway]));
        let mut manifests = contested.manifests(gateway);
        manifests.remove(1);
        script.world.cluster.sources.set_manifests(gateway, manifests);
        script.throughout(60, "it is red's", |script| script.answer(host, "/", None) == Some(("red", "web")));
        if does_the_holder_return {
            script.put(gateway, contested);
            script.throughout(30, "it is red's", |script| script.answer(host, "/", None) == Some(("red", "web")));
            assert!(script.leads_to(host, gateway));
        } else {
            script.act(Crash);
            script.within(300, "it is blue's", |script| script.answer(host, "/", None) == Some(("blue", "web")));
        }
    }
}
