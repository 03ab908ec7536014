//! No lease lapses because the operator or the API server was away, and every dead one does after.

use std::time::Duration;

use sandbox::Signal;
use tokio::{task::JoinSet, time::sleep};

use super::{converges_to, leader, signal};
use crate::support::*;

const LEASE_SECONDS: u64 = 3;
/// The length of each fault is the point of the test, so it is slept.
const THREE_LEASES: Duration = Duration::from_secs(3 * LEASE_SECONDS);

/// Two clients. One dies when the fault begins.
struct Clients {
    living: Tunnel,
    dying: Tunnel,
    living_heartbeats: JoinSet<()>,
    dying_heartbeats: JoinSet<()>,
}

impl Clients {
    async fn start(world: &World) -> Self {
        let spec = json!({"owner": "dev", "local": {"port": 3000}, "lease": {"timeoutSeconds": LEASE_SECONDS}});
        let living = Tunnel::create(world, "living", spec.clone()).await;
        let living_heartbeats = living.keep_alive();
        let dying = Tunnel::create(world, "dying", spec).await;
        let dying_heartbeats = dying.keep_alive();
        tokio::join!(living.ready(), dying.ready());
        Self { living, dying, living_heartbeats, dying_heartbeats }
    }

    async fn only_the_dead_one_is_reaped(self, world: &World) {
        self.dying.gone().await;
        assert!(self.living.is_live().await, "a Tunnel with a live client was reaped");
        converges_to(world, std::slice::from_ref(&self.living)).await;
        self.living.remove().await;
    }
}

#[test]
fn while_the_api_server_is_away() {
    // With no election, the reaper is all that stands between an outage and a false expiry.
    isolated(&["leaderElection=false"], async |world| {
        for silently in [false, true] {
            let mut clients = Clients::start(&world).await;
            // Either connections are cut, or they stay open and nothing is answered.
            let silence = if silently {
                world.control.stall_watches(true).await.unwrap();
                Some(world.control.add_fault(Fault::kubernetes(Effect::Hang)).await.unwrap())
            } else {
                world.control.kubernetes_outage(true).await.unwrap();
                None
            };
            clients.dying_heartbeats.abort_all();
            clients.living_heartbeats.abort_all();
            sleep(THREE_LEASES).await;
            if let Some(fault) = silence {
                world.control.remove_fault(fault).await.unwrap();
            }
            world.control.stall_watches(false).await.unwrap();
            world.control.kubernetes_outage(false).await.unwrap();
            // A client needs up to one interval to notice.
            sleep(seconds(LEASE_SECONDS / 3)).await;
            clients.living_heartbeats = clients.living.keep_alive();
            clients.only_the_dead_one_is_reaped(&world).await;
        }
    });
}

#[test]
fn while_the_watch_is_stalled_or_the_operator_is_down() {
    isolated(&["driftIntervalSec=1", "sweep.graceSec=1"], async |world| {
        let mut clients = Clients::start(&world).await;
        world.control.stall_watches(true).await.unwrap();
        // One more heartbeat that the operator cannot see.
        clients.dying.annotate("heartbeat", "last").await;
        clients.dying_heartbeats.abort_all();
        sleep(THREE_LEASES).await;
        world.control.stall_watches(false).await.unwrap();
        clients.only_the_dead_one_is_reaped(&world).await;

        let mut clients = Clients::start(&world).await;
        world.scale_operator(0).await;
        clients.dying_heartbeats.abort_all();
        sleep(THREE_LEASES).await;
        world.scale_operator(1).await;
        clients.only_the_dead_one_is_reaped(&world).await;
    });
}

#[test]
fn when_the_leader_dies_freezes_or_leaves() {
    isolated(&["driftIntervalSec=3600"], async |world| {
        world.scale_operator(2).await;
        let new_leader = async |old: &str| {
            eventually("a new leader", async || Some(leader(&world).await).filter(|new| !new.is_empty() && new != old))
                .await
        };

        let mut clients = Clients::start(&world).await;
        signal(&world, &leader(&world).await, Signal::Kill).await;
        clients.dying_heartbeats.abort_all();
        clients.only_the_dead_one_is_reaped(&world).await;

        // It freezes with a call in hand, and thaws after another has taken over and deleted the Tunnel.
        let mut clients = Clients::start(&world).await;
        let frozen = leader(&world).await;
        let slow = Fault::cloudflare(Effect::Delay { ms: 1500 }).method("POST").path("/cfd_tunnel$").times(1);
        let slow = world.control.add_fault(slow).await.unwrap();
        let late = Tunnel::create(&world, "late", local_spec("dev", "late")).await;
        eventually("the call", async || (world.control.hits(slow).await.unwrap() == 1).then_some(())).await;
        signal(&world, &frozen, Signal::Stop).await;
        clients.dying_heartbeats.abort_all();
        let successor = new_leader(&frozen).await;
        late.ready().await;
        late.remove().await;
        clients.only_the_dead_one_is_reaped(&world).await;

        let calls = world.calls().await.len();
        signal(&world, &frozen, Signal::Continue).await;
        let log = async || world.control.pod_logs(fixed::RELEASE_NAMESPACE, &frozen).await.unwrap();
        eventually("it to notice", async || log().await.contains("no longer leading").then_some(())).await;
        world.settle().await;
        assert_eq!(world.calls().await[calls..], [], "the old leader called Cloudflare");
        assert_eq!(leader(&world).await, successor);

        // A leader that is asked to leave frees its Lease, and does not let it run out.
        world.run_kubectl(&["delete", "pod", &successor, "-n", fixed::RELEASE_NAMESPACE]).await;
        assert_ne!(leader(&world).await, successor);
        Tunnel::create(&world, "after", local_spec("dev", "after")).await.ready().await;
    });
}
