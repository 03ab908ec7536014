//! The operator is killed at each call of create, edit and stop in turn.

use std::time::Duration;

use sandbox::FaultId;

use super::exactly;
use crate::support::*;

/// All but the leader's Lease and its report.
const TUNNEL_WRITES: &str = "/namespaces/test-";
/// For some thirty restarts of the operator, beside other tests.
const TIME_LIMIT: Duration = Duration::from_secs(600);

/// Round N kills it at the Nth call of each phase, until no phase has that many.
async fn crash_at_each(world: &World, fault: Fault) -> [u64; 3] {
    world.bare_service("web").await;
    let mut crashes = [0; 3];
    for round in 0.. {
        let arm = async || world.control.add_fault(fault.clone().skip(round).times(1)).await.unwrap();
        let before = crashes;
        let mut check = async |phase: usize, armed: FaultId, expected: &[Tunnel]| {
            crashes[phase] += world.control.remove_fault(armed).await.unwrap();
            exactly(world, expected)
                .await
                .unwrap_or_else(|difference| panic!("round {round}, phase {phase}: {difference}"));
            // A crash at the phase's very last write may not be over yet.
            world.settle().await;
        };

        let (name, armed) = (format!("app-{round}"), arm().await);
        let tunnels =
            [Tunnel::create(world, &name, json!({"slug": "one", "owner": "dev", "service": {"name": "web"}})).await];
        let [tunnel] = &tunnels;
        tunnel.ready().await;
        check(0, armed, &tunnels).await;

        let armed = arm().await;
        tunnel.edit(json!({"slug": "two", "connector": {"protocol": "http2"}})).await;
        assert_eq!(tunnel.ready().await["url"], "https://two.example.com");
        check(1, armed, &tunnels).await;

        let armed = arm().await;
        tunnel.remove().await;
        check(2, armed, &[]).await;
        if crashes == before {
            break;
        }
    }
    let owned = ["get", "secrets,deployments,roles,rolebindings,pods", "-o=name"];
    eventually("the cluster to be clean", async || world.run_kubectl(&owned).await.is_empty().then_some(())).await;
    println!("crashes in create, edit and stop: {crashes:?}");
    crashes
}

fn at_each_kubernetes_write(effect: Effect) {
    isolated_within(TIME_LIMIT, &["driftIntervalSec=3600"], async |world| {
        let [create, edit, stop] =
            crash_at_each(&world, Fault::kubernetes(effect).writes_only().path(TUNNEL_WRITES)).await;
        assert!(create >= 8 && edit >= 3 && stop >= 4, "{create} {edit} {stop}");
    });
}

#[test]
#[ignore = "restarts the operator at every call"]
fn before_each_kubernetes_write() {
    at_each_kubernetes_write(Effect::CrashBefore);
}

#[test]
#[ignore = "restarts the operator at every call"]
fn after_each_kubernetes_write() {
    at_each_kubernetes_write(Effect::CrashAfter);
}

#[test]
#[ignore = "restarts the operator at every call"]
fn before_and_after_each_cloudflare_call() {
    isolated_within(TIME_LIMIT, &["driftIntervalSec=3600"], async |world| {
        for effect in [Effect::CrashBefore, Effect::CrashAfter] {
            let [create, edit, stop] = crash_at_each(&world, Fault::cloudflare(effect)).await;
            // A purge that no status has recorded yet is sent again.
            assert!(create == 4 && edit >= 5 && stop >= 4, "{create} {edit} {stop}");
        }

        // The hardest leak: the tunnel was made, no one heard, and the Tunnel is deleted meanwhile.
        let unheard = Fault::cloudflare(Effect::LoseReply).method("POST").path("/cfd_tunnel$");
        let blind = Fault::cloudflare(Effect::Hang).method("GET").path("/cfd_tunnel$");
        let faults = [world.control.add_fault(unheard).await.unwrap(), world.control.add_fault(blind).await.unwrap()];
        let tunnel = Tunnel::create(&world, "unheard", local_spec("dev", "unheard")).await;
        tunnel.blocked("CloudflareError").await;
        super::signal(&world, &super::leader(&world).await, sandbox::Signal::Stop).await;
        assert_eq!(world.cloudflare().await.tunnels.len(), 1);
        tunnel.delete().await;
        for fault in faults {
            world.control.remove_fault(fault).await.unwrap();
        }
        super::signal(&world, &super::leader(&world).await, sandbox::Signal::Kill).await;
        tunnel.gone().await;
        assert!(world.cloudflare().await.is_empty());
    });
}
