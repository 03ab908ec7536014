//! The wildcard Gateway of examples/gateway, and routes from it to one app.

use anyhow::{Context, Result};
use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams},
};
use serde_json::json;

use super::{Process, burst, first_page};
use crate::World;

const DEPLOYMENT: &str = "deployment/gateway-shared-tunnel";
/// Any route that a burst applied before its last ones is served when those are.
const LAST: usize = 32;

pub struct Gateway {
    world: World,
    routes: Api<DynamicObject>,
}

impl Gateway {
    /// The chart's values that let it have its wildcard, and give it the one pod that is measured.
    pub const VALUES: &str = "domains[0].name=apps.example.com,domains[0].gateways={platform},connector.replicas=1";

    /// Its routes lead to the Service `web`, which must be there.
    pub async fn open(world: &World) -> Result<Self> {
        world.kubectl(&["apply", "--namespace=platform", "--filename", "examples/gateway/gateway.yaml"]).await?.ok()?;
        let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("gateway.networking.k8s.io", "v1", "HTTPRoute"));
        let gateway = Self { routes: Api::default_namespaced_with(world.client.clone(), &kind), world: world.clone() };
        gateway.add(&["warm-up".into()]).await.map(|()| gateway)
    }

    pub fn hostname(route: &str) -> String {
        format!("{route}.apps.example.com")
    }

    /// A route of another `edition` sets a header to another value.
    pub async fn apply(&self, route: &str, edition: usize) -> Result<()> {
        self.apply_to(route, edition, "web").await
    }

    pub async fn apply_to(&self, route: &str, edition: usize, service: &str) -> Result<()> {
        let header = json!({"set": [{"name": "X-Edition", "value": edition.to_string()}]});
        let manifest = json!({
            "apiVersion": "gateway.networking.k8s.io/v1",
            "kind": "HTTPRoute",
            "metadata": {"name": route},
            "spec": {
                "parentRefs": [{"name": "shared", "namespace": "platform"}],
                "hostnames": [Self::hostname(route)],
                "rules": [{
                    "filters": [{"type": "RequestHeaderModifier", "requestHeaderModifier": header}],
                    "backendRefs": [{"name": service, "port": 80}],
                }],
            },
        });
        self.routes.patch(route, &PatchParams::apply("bench"), &Patch::Apply(manifest)).await?;
        Ok(())
    }

    /// Applies them, and waits until they are served.
    pub async fn add(&self, routes: &[String]) -> Result<()> {
        burst(routes, async |route| self.apply(route, 0).await).await?;
        burst(routes.iter().rev().take(LAST), async |route| first_page(&self.world, &Self::hostname(route)).await).await
    }

    /// Replaces its pod, and waits until the old one has gone.
    pub async fn roll_out(&self) -> Result<()> {
        let kubectl =
            async |words: &[&str]| self.world.kubectl(&[&["--namespace=platform"], words].concat()).await?.ok();
        let old = kubectl(&["get", "pods", "--output=name"]).await?;
        kubectl(&["rollout", "restart", DEPLOYMENT]).await?;
        kubectl(&["rollout", "status", DEPLOYMENT]).await?;
        kubectl(&["wait", "--for=delete", "--timeout=2m", old.trim()]).await.map(drop)
    }

    pub fn router(&self) -> Result<Process> {
        Process::running("router").context("the router is not running")
    }
}
