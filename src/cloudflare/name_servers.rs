//! Checks whether a hostname resolves, by querying the zone's authoritative name servers.
//!
//! A recursive resolver that is asked too early caches NXDOMAIN for half an hour. Queries therefore go straight to the
//! zone's servers, with recursion turned off in case a resolver intercepts them.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures::future::join_all;
use hickory_proto::{
    op::{Message, Query, ResponseCode},
    rr::{Name, RData, Record, RecordType},
};
use parking_lot::Mutex;
use tokio::{
    net::{UdpSocket, lookup_host},
    sync::Semaphore,
    time::{Instant, timeout},
};

use crate::resource::Hostname;

const TRIES: usize = 3;
const TRY_TIMEOUT: Duration = Duration::from_millis(700);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server's addresses are cached. A failure to reach the server is cached too, so that a blocked port
/// delays only the first hostname.
const ADDRESS_TTL: Duration = Duration::from_secs(60);
const MAX_SERVERS: usize = 4;
const MAX_IN_FLIGHT: usize = 32;
/// In a partial (CNAME setup) zone, the DNS provider must point each hostname at a name with this suffix.
const CLOUDFLARE_CDN: &str = ".cdn.cloudflare.net.";

/// What the name servers say about a hostname. If the servers disagree, the variant that is declared last wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resolution {
    /// No authoritative answer arrived.
    Unreachable,
    /// Another DNS provider has a CNAME from the hostname to Cloudflare.
    Forwarded,
    Found,
    Missing,
    /// The hostname is delegated to other name servers.
    Delegated,
}

pub(super) struct NameServers {
    /// Keyed by the server's name.
    addresses: Mutex<HashMap<String, CachedAddresses>>,
    in_flight: Semaphore,
}

#[derive(Clone)]
struct CachedAddresses {
    /// Empty if the server could not be reached.
    addresses: Vec<SocketAddr>,
    cached_at: Instant,
}

impl Default for NameServers {
    fn default() -> Self {
        Self { addresses: Mutex::default(), in_flight: Semaphore::new(MAX_IN_FLIGHT) }
    }
}

impl NameServers {
    pub async fn resolve(&self, servers: &[String], zone: &Hostname, name: &Hostname) -> Resolution {
        let _permit = self.in_flight.acquire().await;
        let answers = servers.iter().take(MAX_SERVERS).map(|server| self.query_server(server, zone, name));
        join_all(answers).await.into_iter().max().unwrap_or(Resolution::Unreachable)
    }

    async fn query_server(&self, server: &str, zone: &Hostname, name: &Hostname) -> Resolution {
        let cached =
            self.addresses.lock().get(server).filter(|cached| cached.cached_at.elapsed() < ADDRESS_TTL).cloned();
        let mut cached = match cached {
            Some(cached) if cached.addresses.is_empty() => return Resolution::Unreachable,
            Some(cached) => cached,
            None => CachedAddresses { addresses: server_addresses(server).await, cached_at: Instant::now() },
        };
        let resolution = match send_query(&cached.addresses, name).await {
            Some(reply) => classify_reply(&reply, zone),
            None => Resolution::Unreachable,
        };
        if resolution == Resolution::Unreachable {
            tracing::warn!(server, "no answer on UDP port 53, so new names are not waited for");
            cached = CachedAddresses { addresses: Vec::new(), cached_at: Instant::now() };
        }
        self.addresses.lock().insert(server.into(), cached);
        resolution
    }
}

/// A name server's addresses, IPv4 first, since many pods have an IPv6 route that leads nowhere.
async fn server_addresses(server: &str) -> Vec<SocketAddr> {
    // The trailing dot bypasses the pod's DNS search list.
    let lookup = timeout(LOOKUP_TIMEOUT, lookup_host((format!("{}.", server.trim_end_matches('.')), 53))).await;
    let Ok(Ok(addresses)) = lookup else { return Vec::new() };
    let mut addresses: Vec<SocketAddr> = addresses.collect();
    addresses.sort();
    addresses
}

async fn send_query(addresses: &[SocketAddr], name: &Hostname) -> Option<Message> {
    let mut query = Message::query();
    query.metadata.recursion_desired = false;
    query.add_query(Query::query(Name::from_ascii(format!("{name}.")).ok()?, RecordType::A));
    let bytes = query.to_vec().ok()?;
    let socket = connect(addresses).await?;
    for _ in 0..TRIES {
        socket.send(&bytes).await.ok()?;
        if let Ok(reply) = timeout(TRY_TIMEOUT, receive(&socket, &query)).await {
            return reply.ok();
        }
    }
    None
}

/// Connects to the first address that has a route.
async fn connect(addresses: &[SocketAddr]) -> Option<UdpSocket> {
    for address in addresses {
        let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        if let Ok(socket) = UdpSocket::bind((any, 0)).await
            && socket.connect(address).await.is_ok()
        {
            return Some(socket);
        }
    }
    None
}

async fn receive(socket: &UdpSocket, query: &Message) -> io::Result<Message> {
    let mut bytes = [0; 512];
    loop {
        let length = socket.recv(&mut bytes).await?;
        let is_answer = |reply: &Message| reply.metadata.id == query.metadata.id && reply.queries == query.queries;
        if let Some(reply) = Message::from_vec(&bytes[..length]).ok().filter(is_answer) {
            return Ok(reply);
        }
    }
}

fn classify_reply(reply: &Message, zone: &Hostname) -> Resolution {
    let is_delegation = |record: &Record| {
        let depth = record.name.to_ascii().parse::<Hostname>().ok().and_then(|name| name.depth_below(zone));
        record.record_type() == RecordType::NS && depth > Some(0)
    };
    let is_forwarded = |record: &Record| match &record.data {
        RData::CNAME(target) => target.to_ascii().to_lowercase().ends_with(CLOUDFLARE_CDN),
        _ => false,
    };
    let header = &reply.metadata;
    match header.response_code {
        // A recursive resolver intercepted the query, and knows only what it has cached.
        _ if header.recursion_available && !header.authoritative => Resolution::Unreachable,
        ResponseCode::NoError if !header.authoritative && reply.authorities.iter().any(is_delegation) => {
            Resolution::Delegated
        }
        _ if !header.authoritative => Resolution::Unreachable,
        _ if reply.answers.iter().any(is_forwarded) => Resolution::Forwarded,
        _ if !reply.answers.is_empty() => Resolution::Found,
        ResponseCode::NoError | ResponseCode::NXDomain => Resolution::Missing,
        _ => Resolution::Unreachable,
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::OpCode;

    use super::*;

    #[test]
    fn only_the_zones_own_server_can_say_that_a_name_is_missing() {
        let verdict = |code, authoritative, recursion_available| {
            let mut reply = Message::error_msg(1, OpCode::Query, code);
            (reply.metadata.authoritative, reply.metadata.recursion_available) = (authoritative, recursion_available);
            classify_reply(&reply, &"example.com".parse().unwrap())
        };
        assert_eq!(verdict(ResponseCode::NXDomain, true, false), Resolution::Missing);
        assert_eq!(verdict(ResponseCode::NoError, true, false), Resolution::Missing);
        assert_eq!(verdict(ResponseCode::NXDomain, false, true), Resolution::Unreachable);
        assert_eq!(verdict(ResponseCode::Refused, false, false), Resolution::Unreachable);
    }
}
