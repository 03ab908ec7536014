//! An Ingress's address and warnings. An Ingress has no conditions, so each warning is an Event, and stays in an
//! annotation for as long as it holds.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::IngressLoadBalancerIngress;
use serde_json::Value;

use super::schema::{IngressAddresses, LoadBalancer, PatchMetadata, StatusPatch};
use crate::{
    resource::{
        Hostname, Reason, TunnelStatus,
        annotation::{PROBLEMS, TUNNEL_ACCESS},
    },
    routing::{
        from_ingress::Stored,
        model::{Fault, Scope},
        translate::{HostReport, ParentReport, RouteReport},
    },
};

/// The warnings of the widest scope come first. The rest appear as those are mended.
const MAX_WARNINGS: usize = 20;
const MAX_LINE_BYTES: usize = 1024;
const HOW_TO_SHARE: &str = "To share a host between namespaces, the admin sets ingressClass.gateway, and adds a domains \
    entry of that name that lists them";

#[derive(Debug, Default)]
pub struct IngressStatus {
    /// The target of the hostnames' CNAME records, once one hostname is served.
    pub address: Option<String>,
    pub warnings: BTreeSet<Fault>,
    pub tunnel_access: Option<String>,
}

/// A parent's report, the reports of the Ingress's routes there, and whether the parent is the admin's Gateway.
type AtParent<'a> = (&'a ParentReport, &'a [RouteReport], bool);

impl IngressStatus {
    /// For an Ingress of another class, whose host's record leads to a tunnel of ours.
    pub fn stranded_at(host: &Hostname) -> Self {
        let message =
            format!("the visitors of {host} go to tunnel-operator, which does not serve this Ingress's class");
        Self { warnings: [Fault::new(Scope::Route, "HostServedElsewhere", message)].into(), ..Self::default() }
    }

    /// `home` is the status of the namespace's own Tunnel.
    pub fn add_reports(&mut self, parents: &[AtParent], home: Option<&TunnelStatus>, stored: &Stored) {
        let mut is_on_its_way = false;
        for &(parent, routes, is_gateway) in parents {
            let place = if is_gateway { "at the admin's Gateway: " } else { "" };
            for route in routes {
                self.warnings.extend(route.faults.iter().cloned());
                let failing =
                    route.failing.iter().map(|why| Fault::new(Scope::Backend, Reason::BackendFailing.as_str(), why));
                self.warnings.extend(failing);
                let unattached = route.parents.iter().flat_map(|(_, fault)| fault);
                self.warnings
                    .extend(unattached.map(|it| Fault { message: format!("{place}{}", it.message), ..it.clone() }));
            }
            for host in routes.iter().flat_map(|route| &route.hostnames) {
                // While the namespace's own Tunnel lets go of a name, the Gateway waits for it.
                let is_moving =
                    is_gateway && host.awaits_claim && home.is_some_and(|it| it.hostname(&host.name).is_some());
                let is_routine = is_moving || host.obstacle.as_ref().is_some_and(Fault::is_routine);
                if host.has_record && !is_routine && self.address.is_none() {
                    self.address.clone_from(&parent.tunnel_address);
                }
                is_on_its_way |= is_routine;
                self.warnings.extend(obstacle(host, is_gateway, place).filter(|_| !is_routine));
                self.warnings.extend(host.caveat.clone());
            }
        }

        let routes = parents.iter().flat_map(|(_, routes, _)| *routes);
        if routes.clone().any(|route| route.is_hostless)
            && routes.into_iter().all(|it| !it.is_hostless || it.hostnames.is_empty())
        {
            let message = "what has no host answers at this namespace's hostnames, and there is none";
            self.warnings.insert(Fault::new(Scope::Rule, "NoHostname", message));
        }
        if self.address.is_none() && is_on_its_way {
            self.address = stored.addresses.first().filter(|it| it.ends_with(".cfargotunnel.com")).cloned();
        }
        self.warnings = std::mem::take(&mut self.warnings).into_iter().take(MAX_WARNINGS).collect();
    }

    /// A merge patch for the status subresource, which may change annotations too. None if nothing must change.
    pub fn patch(&self, stored: &Stored) -> Option<Value> {
        let problems = self.problems();
        let is_stored = stored.addresses == self.address.as_slice()
            && stored.problems == problems
            && stored.tunnel_access == self.tunnel_access;
        if is_stored {
            return None;
        }
        let annotations = [(PROBLEMS, problems), (TUNNEL_ACCESS, self.tunnel_access.clone())].into();
        let entry = |hostname: String| [IngressLoadBalancerIngress { hostname: Some(hostname), ..Default::default() }];
        let patch = StatusPatch {
            metadata: PatchMetadata { resource_version: &stored.revision, annotations },
            status: IngressAddresses { load_balancer: LoadBalancer { ingress: self.address.clone().map(entry) } },
        };
        serde_json::to_value(patch).ok()
    }

    /// One line for each warning that keeps something from being served.
    fn problems(&self) -> Option<String> {
        let lines = self.warnings.iter().filter(|warning| warning.scope != Scope::Note).map(
            |Fault { reason, message, .. }| {
                format!("{reason}: {}", &message[..message.floor_char_boundary(MAX_LINE_BYTES)])
            },
        );
        Some(lines.collect::<Vec<String>>().join("\n")).filter(|text| !text.is_empty())
    }
}

fn obstacle(host: &HostReport, is_gateway: bool, place: &str) -> Option<Fault> {
    let Fault { scope, reason, message } = host.obstacle.clone()?;
    let message = match reason == Reason::SlugConflict.as_str() && !is_gateway {
        true => format!("{message}. {HOW_TO_SHARE}"),
        false => format!("{place}{message}"),
    };
    Some(Fault { scope, reason, message })
}
