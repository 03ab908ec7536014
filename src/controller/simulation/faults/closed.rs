//! Invariant 11: what should be closed is closed.

use sandbox::scenario::{Action::*, ONE, Outage, ServiceState, TWO};

use super::*;

#[test]
fn a_login_is_added_while_cloudflare_is_out_of_reach() {
    for outage in [Outage::TokenRevoked, Outage::Cloudflare, Outage::Access] {
        let mut script = Script::start(&[(FIRST, Spec::of(&[A])), (SECOND, Spec::of(&[B]))]);
        script.act(Outage(outage));
        script.put(FIRST, behind_a_login(&[A]));
        script.within(10, "it is closed", |script| !script.serves(A));
        script.act(Crash);
        script.throughout(120, "only the other is open", |script| !script.serves(A) && script.serves(B));
        script.settle();
    }
}

#[test]
fn someone_is_struck_off_while_cloudflare_fails() {
    let mut script = Script::start(&[(FIRST, Spec { login: Some(&[ONE, TWO]), ..Spec::of(&[A]) })]);
    script.act(Outage(Outage::Cloudflare));
    script.put(FIRST, behind_a_login(&[A]));
    script.within(10, "they are shut out", |script| script.answer(A, "/", Some(TWO)).is_none());
    script.settle();
}

#[test]
fn a_path_is_withheld_while_cloudflare_fails() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    assert!(script.answer(A, "//Admin", Some(ONE)).is_some());
    script.act(Outage(Outage::Cloudflare));
    script.put(FIRST, of_sites(&[Site { withholds_admin: true, ..Site::at(A) }]));
    script.within(10, "it is closed", |script| script.answer(A, "//Admin", Some(ONE)).is_none());
    script.settle();
}

#[test]
fn a_local_tunnel_with_a_new_login_fails_while_cloudflare_does() {
    let local = |spec: Spec| Spec { is_local: true, owner: Some("dev"), ..spec };
    let mut script = Script::start(&[(FIRST, local(Spec::of(&[A]))), (SECOND, Spec::of(&[B]))]);
    script.act(Outage(Outage::Cloudflare));
    script.put(FIRST, local(behind_a_login(&[B])));
    script.within(10, "its client is told to stop", |script| !script.serves(A));
    script.settle();
}

#[test]
fn no_spelling_gets_past_a_route_or_a_withheld_path() {
    let script = Script::start(&[(FIRST, of_sites(&[Site { has_api: true, withholds_admin: true, ..Site::at(A) }]))]);
    let answers = ["/api/x", "//Admin", "/api/..;/admin"].map(|path| script.answer(A, path, Some(ONE)));
    assert_eq!(answers, [Some(("red", "api")), None, None]);
}

#[test]
fn a_grant_is_revoked_while_routers_get_no_table() {
    let gateway = Name { namespace: "red", name: "gateway-edge" };
    let mut script = Script::start(&[(gateway, of_sites(&[Site { service: "lent", ..Site::at(A) }, Site::at(B)]))]);
    assert!(script.serves(A));
    script.act(Outage(Outage::Tables));
    script.act(Outage(Outage::Pods));
    script.act(Service("red", "lent", ServiceState::Forbidden));
    script.within(10, "only the other is open", |script| !script.serves(A) && script.serves(B));
    script.settle();
}

#[test]
fn a_restriction_that_was_confirmed_closes_nothing_under_the_next_leader() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    script.put(FIRST, of_sites(&[Site { withholds_admin: true, ..Site::at(A) }]));
    script.wait(10);
    script.act(Outage(Outage::Tables));
    script.act(RestartPods(FIRST));
    script.wait(5);
    script.act(Crash);
    script.keeps_serving(30, A);
}
