//! Waits for what a visitor gets from the edge. An address is `HOSTNAME` or `HOSTNAME/PATH`.

use sandbox::{World, test::eventually};

pub trait Visitor {
    /// Waits until this app answers, and gives its page.
    async fn reaches(&self, address: &str, app: &str) -> String;
    /// Waits for this status.
    async fn gets(&self, address: &str, status: u16);
    /// The same, for someone who has logged in.
    async fn gets_as(&self, email: &str, address: &str, status: u16);
}

impl Visitor for World {
    async fn reaches(&self, address: &str, app: &str) -> String {
        let ((hostname, path), greeting) = (split(address), format!("Hostname: {app}-"));
        let page =
            async || Some(self.visit(hostname, path).await.ok()?.body).filter(|page| page.starts_with(&greeting));
        eventually(&format!("{app} at {address}"), page).await
    }

    async fn gets(&self, address: &str, status: u16) {
        self.gets_as("", address, status).await;
    }

    async fn gets_as(&self, email: &str, address: &str, status: u16) {
        let (hostname, path) = split(address);
        let visit = async || self.visit_as(email, hostname, path).await.ok().filter(|visit| visit.status == status);
        eventually(&format!("{status} at {address} for {email:?}"), visit).await;
    }
}

fn split(address: &str) -> (&str, &str) {
    address.find('/').map_or((address, "/"), |slash| address.split_at(slash))
}
