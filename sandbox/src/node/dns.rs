//! Answers pods' DNS queries for `NAME.NAMESPACE.svc.cluster.local`, and knows no other name.

use std::net::Ipv4Addr;

use anyhow::Result;
use tokio::net::UdpSocket;

use super::services::Services;
use crate::fixed;

const HEADER_LENGTH: usize = 12;
const TYPE_A: [u8; 2] = [0, 1];
/// An authoritative reply from a server that offers recursion.
const REPLY_FLAGS: u16 = 0x8580;
const NO_SUCH_NAME: u16 = 3;
/// A pointer to the question's name, type A, class IN, no time to live, and four bytes to follow.
const ANSWER_START: [u8; 12] = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4];
/// As many as fit in 512 bytes beside the longest name.
const MOST_ANSWERS: usize = 15;

pub async fn serve(services: Services) -> Result<()> {
    let socket = UdpSocket::bind(fixed::DNS).await?;
    let mut query = [0; 512];
    loop {
        let (length, asker) = socket.recv_from(&mut query).await?;
        if let Some(reply) = answer(&query[..length], &services) {
            socket.send_to(&reply, asker).await.ok();
        }
    }
}

fn answer(query: &[u8], services: &Services) -> Option<Vec<u8>> {
    let mut labels = Vec::new();
    let mut at = HEADER_LENGTH;
    while let length @ 1.. = usize::from(*query.get(at)?) {
        labels.push(str::from_utf8(query.get(at + 1..=at + length)?).ok()?);
        at += 1 + length;
    }
    // The name's last byte, the type and the class.
    let question = query.get(HEADER_LENGTH..at + 5)?;
    let found = match labels[..] {
        [name, namespace, "svc", "cluster", "local"] => services.addresses(namespace, name),
        _ => None,
    };

    let flags = REPLY_FLAGS | if found.is_some() { 0 } else { NO_SUCH_NAME };
    let wants_addresses = query[at + 1..at + 3] == TYPE_A;
    let addresses: Vec<Ipv4Addr> = found.filter(|_| wants_addresses).into_iter().flatten().take(MOST_ANSWERS).collect();
    let mut reply = query[..2].to_vec();
    reply.extend([flags, 1, addresses.len().try_into().ok()?, 0, 0].map(u16::to_be_bytes).concat());
    reply.extend(question);
    for address in addresses {
        reply.extend(ANSWER_START);
        reply.extend(address.octets());
    }
    Some(reply)
}
