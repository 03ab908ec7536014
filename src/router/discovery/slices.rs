//! A cache of a namespace's EndpointSlices, and the pods that they offer. No I/O.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use k8s_openapi::api::discovery::v1::{self, EndpointSlice};
use kube::ResourceExt;

use crate::router::backend::{Pod, PodId};

pub const SERVICE_LABEL: &str = "kubernetes.io/service-name";

#[derive(Default)]
pub struct Slices {
    by_service: HashMap<Box<str>, Vec<Slice>>,
    /// The Service of each slice, by the slice's name. A slice's label may change.
    services: HashMap<Box<str>, Box<str>>,
}

struct Slice {
    name: Box<str>,
    /// A named target port may have another number in each slice.
    ports: Box<[(Box<str>, u16)]>,
    members: Box<[Member]>,
}

/// A pod that can take requests.
struct Member {
    address: IpAddr,
    id: PodId,
    is_terminating: bool,
}

impl Slices {
    /// Returns the Service that the slice is now for.
    pub fn put(&mut self, slice: EndpointSlice) -> Option<Box<str>> {
        let service: Box<str> = slice.labels().get(SERVICE_LABEL)?.as_str().into();
        let name: Box<str> = slice.name_any().into();
        let ports = slice.ports.into_iter().flatten().filter_map(|port| {
            let is_tcp = port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP");
            let number = u16::try_from(port.port?).ok().filter(|_| is_tcp)?;
            Some((port.name.unwrap_or_default().into(), number))
        });
        let members = slice.endpoints.into_iter().filter_map(member);
        self.services.insert(name.clone(), service.clone());
        let slices = self.by_service.entry(service.clone()).or_insert_with(|| Vec::with_capacity(1));
        slices.push(Slice { name, ports: ports.collect(), members: members.collect() });
        Some(service)
    }

    /// Returns the Service that the slice was for.
    pub fn remove(&mut self, name: &str) -> Option<Box<str>> {
        let service = self.services.remove(name)?;
        let slices = self.by_service.get_mut(&service)?;
        slices.retain(|slice| *slice.name != *name);
        if slices.is_empty() {
            self.by_service.remove(&service);
        }
        Some(service)
    }

    /// None if the slices do not know the Service or its port yet.
    pub fn pods(&self, service: &str, port_name: &str) -> Option<Vec<Pod>> {
        let slices = self.by_service.get(service)?;
        let mut offered: Vec<(&Member, u16)> = Vec::new();
        for slice in slices {
            if let Some((_, port)) = slice.ports.iter().find(|(name, _)| **name == *port_name) {
                offered.extend(slice.members.iter().map(|member| (member, *port)));
            }
        }
        if offered.is_empty() && slices.iter().any(|slice| !slice.members.is_empty()) {
            return None;
        }
        // Terminating pods serve only while there is no other. A pod with two addresses is in two slices.
        let rank = |member: &Member| (member.is_terminating, member.address.is_ipv6());
        let best = offered.iter().map(|(member, _)| rank(member)).min();
        offered.retain(|(member, _)| Some(rank(member)) == best);

        let pod =
            |(member, port): (&Member, u16)| Pod { address: SocketAddr::new(member.address, port), id: member.id };
        let mut pods: Vec<Pod> = offered.into_iter().map(pod).collect();
        pods.sort();
        pods.dedup_by_key(|pod| pod.address);
        Some(pods)
    }
}

/// With `publishNotReadyAddresses`, Kubernetes itself marks every pod as ready.
fn member(endpoint: v1::Endpoint) -> Option<Member> {
    let conditions = endpoint.conditions.unwrap_or_default();
    let is_terminating = conditions.terminating == Some(true);
    let is_usable = conditions.ready != Some(false) || (is_terminating && conditions.serving == Some(true));
    let address = endpoint.addresses.first().filter(|_| is_usable)?;
    let uid = endpoint.target_ref.as_ref().and_then(|pod| pod.uid.as_ref());
    Some(Member { address: address.parse().ok()?, id: PodId::of(uid.unwrap_or(address)), is_terminating })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    /// Each slice is its `http` port and its endpoints.
    fn offered(slices: &[(u16, Value)]) -> Option<Vec<String>> {
        let mut known = Slices::default();
        for (index, (port, endpoints)) in slices.iter().enumerate() {
            let metadata = json!({"name": index.to_string(), "labels": {SERVICE_LABEL: "web"}});
            let ports = json!([{"name": if *port == 0 { "other" } else { "http" }, "port": port}]);
            let slice = json!({"metadata": metadata, "addressType": "IPv4", "ports": ports, "endpoints": endpoints});
            known.put(from_value(slice).unwrap());
        }
        Some(known.pods("web", "http")?.iter().map(|pod| pod.address.to_string()).collect())
    }

    fn pod(address: &str, conditions: Value) -> Value {
        json!({"addresses": [address], "conditions": conditions})
    }

    #[test]
    fn a_terminating_pod_serves_only_while_no_other_is_ready() {
        let ready = pod("10.0.0.1", json!({}));
        let unready = pod("10.0.0.2", json!({"ready": false}));
        let leaving = pod("10.0.0.3", json!({"ready": false, "serving": true, "terminating": true}));
        assert_eq!(offered(&[(80, json!([ready, unready, leaving]))]).unwrap(), ["10.0.0.1:80"]);
        assert_eq!(offered(&[(80, json!([unready, leaving]))]).unwrap(), ["10.0.0.3:80"]);
        assert_eq!(offered(&[(80, json!([unready]))]).unwrap(), [""; 0]);
    }

    #[test]
    fn each_slice_has_its_own_port_and_a_pod_counts_once() {
        let [a, b, six] = ["10.0.0.1", "10.0.0.2", "fd00::1"].map(|address| pod(address, json!({})));
        let all = [(80, json!([a])), (80, json!([a])), (81, json!([b])), (80, json!([six]))];
        assert_eq!(offered(&all).unwrap(), ["10.0.0.1:80", "10.0.0.2:81"]);
        assert_eq!(offered(&all[3..]).unwrap(), ["[fd00::1]:80"]);
    }

    #[test]
    fn a_service_or_a_port_that_no_slice_has_is_not_known() {
        assert_eq!(offered(&[]), None);
        assert_eq!(offered(&[(0, json!([pod("10.0.0.1", json!({}))]))]), None);
        assert_eq!(offered(&[(0, json!(null))]), Some(Vec::new()));
    }
}
