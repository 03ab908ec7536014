//! What must last in Cloudflare from one release to the next, and go with its owner.

use std::collections::BTreeMap;

use sandbox::{Snapshot, World};

/// Rules may be written another way. The visitors judge those.
pub fn assert_same_resources(after: &Snapshot, before: &Snapshot) {
    let identities = |snapshot: &Snapshot| {
        let tunnels = snapshot.tunnels.iter().map(|tunnel| (tunnel.id.clone(), tunnel.name.clone()));
        tunnels.chain(snapshot.apps.iter().map(|app| (app.id.clone(), app.aud.clone()))).collect::<BTreeMap<_, _>>()
    };
    assert_eq!(identities(after), identities(before));
    assert_eq!(after.records, before.records);
}

pub async fn delete_everywhere(world: &World, kinds: &str) {
    world.run("kubectl", &["delete", kinds, "--all", "--all-namespaces"], "").await.unwrap().ok().unwrap();
}
