//! The contract suite, against the simulation.

use crate::{cli::support::assert_has, support::*};

#[test]
fn every_assumption_holds_and_only_what_the_suite_made_is_deleted() {
    isolated_with(Setup { install: Install::Nothing, ..Setup::default() }, async |world| {
        world.foreign_record("contract-theirs.example.com").await;
        world.click(Method::POST, "/accounts/{account}/cfd_tunnel", json!({"name": "contract-theirs"})).await;
        let before = world.cloudflare().await;
        let run = async || {
            let output = world.run("sandbox", &["contract"], "").await.unwrap();
            assert_eq!(world.cloudflare().await, before);
            output
        };
        assert_has(&run().await.ok().unwrap(), "37 assumptions held, 0 did not, and 0 groups were skipped");

        world.control.configure(|cloudflare| cloudflare.access_permission = false).await.unwrap();
        world.control.add_fault(Fault::cloudflare(Effect::status(500)).path("/batch")).await.unwrap();
        let broken = run().await;
        assert!(!broken.success);
        assert_has(&broken.stdout, "BROKEN   a batch with one clash makes nothing");
        assert_has(&broken.stdout, "skipped  Access");
    });
}
