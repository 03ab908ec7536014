//! Invariant 13: the status is true.

use sandbox::scenario::{Action::*, CallFault, Meddling, Outage, ServiceState};

use super::*;
use crate::{
    controller::step::Step,
    resource::{Phase, Reason},
};

/// Keeps the resync from repairing the rules. Among many Tunnels it would take long to reach this one.
const NO_RESYNC: [&str; 1] = ["--drift-interval-sec=86400"];

fn is_rules_write(step: &Step) -> bool {
    matches!(step, Step::PutRules(..))
}

#[test]
fn the_operator_dies_after_it_has_put_rules() {
    let mut script = Script::with_flags(&NO_RESYNC, &[(FIRST, Spec::of(&[A]))]);
    script.world.calls.aimed = Some((is_rules_write, CallFault::CrashesAfter));
    script.act(Service("red", "web", ServiceState::Forbidden));
    script.within(2, "the rules are put", |script| !script.serves(A));
    script.act(Service("red", "web", ServiceState::Normal));
    script.throughout(10, "Ready means served", |script| script.serves(A) || !script.has_ready_reason(FIRST, "Ready"));
    assert!(script.serves(A));
}

#[test]
fn rules_that_were_given_up_on_land_late() {
    let mut script = Script::with_flags(&NO_RESYNC, &[(FIRST, Spec::of(&[A]))]);
    script.world.calls.aimed = Some((is_rules_write, CallFault::LandsLate));
    script.act(Service("red", "web", ServiceState::Forbidden));
    script.wait(1);
    script.act(Service("red", "web", ServiceState::Normal));
    script.within(30, "they land", |script| !script.serves(A));
    script.throughout(60, "Ready means served", |script| script.serves(A) || !script.has_ready_reason(FIRST, "Ready"));
    assert!(script.serves(A) && script.has_ready_reason(FIRST, "Ready"));
}

#[test]
fn a_rollback_is_seen_through_though_its_cause_goes() {
    let mut script = Script::start(&[(SECOND, Spec::of(&[B]))]);
    script.act(Meddle(Meddling::AddForeignRecord, A));
    script.world.calls.aimed = Some((|step| matches!(step, Step::DeleteTunnel(_)), CallFault::Fails));
    script.put(FIRST, Spec { is_local: true, ..owned(&[A]) });
    script.within(5, "it is being rolled back", |script| script.world.calls.aimed.is_none());
    script.act(Tidy);
    script.within(5, "it has failed", |script| script.status(FIRST).phase == Some(Phase::Failed));
    assert_eq!(script.world.picture.cloudflare_tunnels.len(), 1);
}

#[test]
fn an_application_lands_after_its_tunnel_has_gone() {
    let mut script = Script::start(&[(SECOND, Spec::of(&[B]))]);
    script.world.calls.aimed = Some((|step| matches!(step, Step::CreateApp(..)), CallFault::LandsLate));
    script.put(FIRST, behind_a_login(&[A]));
    script.wait(1);
    script.act(Delete(FIRST));
    script.within(30, "it lands", |script| !script.world.picture.apps.is_empty());
    script.settle();
}

#[test]
fn a_rollout_cannot_start() {
    let mut script = Script::start(&[(FIRST, Spec::of(&[A]))]);
    script.act(Outage(Outage::Pods));
    script.act(RestartPods(FIRST));
    script.keeps_serving(65, A);
    assert_eq!(script.degraded(FIRST).unwrap().reason, Reason::ConnectorNotReady);
    script.act(Heal(None));
    script.within(5, "it is over", |script| script.degraded(FIRST).is_none());
}
