//! Forwards connections from a Service's address to its ready endpoints.

use std::{
    collections::{HashMap, HashSet},
    net::{Ipv4Addr, SocketAddrV4},
    sync::Arc,
};

use anyhow::{Context, Result};
use futures::{StreamExt, stream};
use k8s_openapi::api::{core::v1::Service, discovery::v1::EndpointSlice};
use kube::{Client, ResourceExt};
use kube_runtime::reflector::{self, ObjectRef, Store};
use rand::seq::IndexedRandom;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
};
use tokio_util::task::AbortOnDropHandle;

use super::events;
use crate::fixed;

#[derive(Clone)]
pub struct Services {
    services: Store<Service>,
    slices: Store<EndpointSlice>,
}

impl Services {
    /// The future keeps the view current and the listeners open.
    pub fn watch(client: &Client) -> (Self, impl Future<Output = Result<()>> + use<>) {
        let (services, mut service_writer) = reflector::store();
        let (slices, mut slice_writer) = reflector::store();
        let service_changes = events(client).map(move |event| service_writer.apply_watcher_event(&event));
        let slice_changes = events(client).map(move |event| slice_writer.apply_watcher_event(&event));
        let mut changes = stream::select(service_changes, slice_changes).boxed();
        let view = Self { services, slices };

        (view.clone(), async move {
            let mut listeners = HashMap::new();
            while changes.next().await.is_some() {
                let wanted: HashSet<_> = view
                    .services
                    .state()
                    .iter()
                    .flat_map(|service| ports(service))
                    .map(|(address, _)| address)
                    .collect();
                listeners.retain(|address, _| wanted.contains(address));
                for address in wanted.into_iter().filter(|address| *address != fixed::GATEWAY) {
                    listeners
                        .entry(address)
                        .or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(view.clone().listen(address))));
                }
            }
            Ok(())
        })
    }

    /// What a Service's name stands for: its own address or, if it is headless, those of its pods.
    pub fn addresses(&self, namespace: &str, name: &str) -> Option<Vec<Ipv4Addr>> {
        let service = self.services.get(&ObjectRef::new(name).within(namespace))?;
        Some(match cluster_ip(&service) {
            Some(address) => vec![address],
            None => self.slices_of(&service).iter().flat_map(|slice| ready_addresses(slice)).collect(),
        })
    }

    async fn listen(self, address: SocketAddrV4) {
        let listener = match TcpListener::bind(address).await {
            Ok(listener) => listener,
            Err(error) => return eprintln!("sandbox: cannot listen for the Service at {address}: {error}"),
        };
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(self.clone().forward(address, client));
        }
    }

    async fn forward(self, address: SocketAddrV4, mut client: TcpStream) -> Result<()> {
        let endpoint = *self.endpoints(address).choose(&mut rand::rng()).context("no endpoint is ready")?;
        let mut pod = TcpStream::connect(endpoint).await?;
        client.set_nodelay(true)?;
        pod.set_nodelay(true)?;
        copy_bidirectional(&mut client, &mut pod).await?;
        Ok(())
    }

    fn endpoints(&self, address: SocketAddrV4) -> Vec<SocketAddrV4> {
        let mut endpoints = Vec::new();
        for service in self.services.state() {
            let Some((_, name)) = ports(&service).find(|(other, _)| *other == address) else { continue };
            for slice in self.slices_of(&service) {
                let port = slice.ports.iter().flatten().find(|port| port.name.as_deref().unwrap_or_default() == name);
                let number = port.and_then(|port| u16::try_from(port.port?).ok());
                endpoints.extend(ready_addresses(&slice).filter_map(|ip| Some(SocketAddrV4::new(ip, number?))));
            }
        }
        endpoints
    }

    fn slices_of(&self, service: &Service) -> Vec<Arc<EndpointSlice>> {
        let mut slices = self.slices.state();
        slices.retain(|slice| {
            slice.metadata.namespace == service.metadata.namespace
                && slice.labels().get("kubernetes.io/service-name") == service.metadata.name.as_ref()
        });
        slices
    }
}

fn cluster_ip(service: &Service) -> Option<Ipv4Addr> {
    service.spec.as_ref()?.cluster_ip.as_ref()?.parse().ok()
}

/// The address and name of each TCP port.
fn ports(service: &Service) -> impl Iterator<Item = (SocketAddrV4, &str)> {
    let ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
    ports.filter(|port| port.protocol.as_deref() == Some("TCP")).filter_map(|port| {
        let address = SocketAddrV4::new(cluster_ip(service)?, port.port.try_into().ok()?);
        Some((address, port.name.as_deref().unwrap_or_default()))
    })
}

fn ready_addresses(slice: &EndpointSlice) -> impl Iterator<Item = Ipv4Addr> {
    let ready = slice
        .endpoints
        .iter()
        .filter(|endpoint| endpoint.conditions.as_ref().and_then(|state| state.ready) != Some(false));
    ready.filter_map(|endpoint| endpoint.addresses.first()?.parse().ok())
}
