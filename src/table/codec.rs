//! The stored form of a table: pieces of JSON, each a member of one gzip file.
//!
//! A change to one route among thousands changes one piece. So the operator compresses only that piece again, and a
//! router parses only that piece again, with its regular expressions.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    io::{self, Read, Write},
    sync::Arc,
};

use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use serde::{Deserialize, Serialize};

use super::{Host, Route, Table};
use crate::resource::Hostname;

/// The fewest hosts or routes in any piece but the last. A piece has twice as many on average.
const MIN_ITEMS: usize = 64;
/// More than the largest table has.
const MAX_PIECES: usize = 8192;

impl Table {
    /// The entry of the Secret that holds the table.
    pub const KEY: &str = "table.json.gz";
    /// The entry with a number that grows with each change of the table.
    pub const REVISION_KEY: &str = "table.revision";
    /// Where a router's container has the entries of that Secret.
    pub const MOUNT: &str = "/etc/router";
    /// On a router's Lease, before a pod's name: the annotation with the revision that this pod serves.
    pub const CONFIRMATION_PREFIX: &str = "table.tunnel-operator.dev/";
    /// The entry with the token that the operator shows when it asks a router for its recent requests.
    pub const TOKEN_KEY: &str = "token";
    pub const MAX_JSON_BYTES: usize = 16 << 20;
    /// A Secret holds 1 MiB.
    pub const MAX_STORED_BYTES: usize = 1000 << 10;
}

#[derive(Default)]
pub struct Stored {
    pub bytes: Vec<u8>,
    pub json_length: usize,
}

/// Remembers the pieces of the last table that was encoded or decoded.
#[derive(Default)]
pub struct Codec(Vec<Arc<(Piece, Stored)>>);

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Piece {
    Hosts(Vec<(Hostname, Host)>),
    Routes(Vec<Arc<Route>>),
    /// The rest of the table. This piece comes last, so that a table that was cut short is refused.
    End(Table),
}

impl Stored {
    pub fn of(value: &impl Serialize) -> io::Result<Self> {
        let json = serde_json::to_vec(value)?;
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        gzip.write_all(&json)?;
        Ok(Self { bytes: gzip.finish()?, json_length: json.len() })
    }
}

impl Codec {
    pub fn encode(&mut self, table: &Table) -> io::Result<Stored> {
        let Table { listeners, hosts, routes, authorities, has_cluster_address, requires_login, outer_login, unpurged } =
            table;
        let mut pieces = Vec::new();
        for hosts in cut(&Vec::from_iter(hosts), |(name, _)| name) {
            let is_same =
                |old: &[(Hostname, Host)]| old.iter().map(|(name, host)| (name, host)).eq(hosts.iter().copied());
            let copy = || Piece::Hosts(hosts.iter().map(|&(name, host)| (name.clone(), host.clone())).collect());
            pieces.push(self.reuse(|old| matches!(old, Piece::Hosts(old) if is_same(old)), copy)?);
        }
        for routes in cut(routes, |route| (&route.namespace, &route.name)) {
            let is_same = |old: &Piece| matches!(old, Piece::Routes(old) if old == routes);
            pieces.push(self.reuse(is_same, || Piece::Routes(routes.to_vec()))?);
        }
        let end = Piece::End(Table {
            listeners: listeners.clone(),
            authorities: authorities.clone(),
            has_cluster_address: *has_cluster_address,
            requires_login: *requires_login,
            outer_login: outer_login.clone(),
            unpurged: unpurged.clone(),
            ..Table::default()
        });
        pieces.push(self.0.last().filter(|old| old.0 == end).cloned().map_or_else(|| store(end), Ok)?);

        self.0 = pieces;
        let bytes = self.0.iter().map(|piece| &piece.1.bytes[..]).collect::<Vec<&[u8]>>().concat();
        Ok(Stored { bytes, json_length: self.0.iter().map(|piece| piece.1.json_length).sum() })
    }

    pub fn decode(&mut self, mut bytes: &[u8]) -> io::Result<Table> {
        let mut pieces = Vec::new();
        let mut room = Table::MAX_JSON_BYTES;
        while !bytes.is_empty() {
            let known = self.0.iter().find(|old| bytes.starts_with(&old.1.bytes)).cloned();
            let piece = known.map_or_else(|| read(bytes, room), Ok)?;
            let left = room.checked_sub(piece.1.json_length).filter(|_| pieces.len() < MAX_PIECES);
            room = left.ok_or_else(|| io::Error::other("it is too large"))?;
            bytes = &bytes[piece.1.bytes.len()..];
            pieces.push(piece);
        }
        let Some(((Piece::End(end), _), rest)) = pieces.split_last().map(|(last, rest)| (&**last, rest)) else {
            return Err(io::Error::other("it has no end"));
        };
        let mut table = end.clone();
        let mut hosts = Vec::new();
        for piece in rest {
            match &piece.0 {
                Piece::Hosts(more) => hosts.extend_from_slice(more),
                Piece::Routes(more) => table.routes.extend_from_slice(more),
                Piece::End(_) => return Err(io::Error::other("it has two ends")),
            }
        }
        table.hosts = hosts.into_iter().collect();
        self.0 = pieces;
        Ok(table)
    }

    fn reuse(&self, is_same: impl Fn(&Piece) -> bool, new: impl FnOnce() -> Piece) -> io::Result<Arc<(Piece, Stored)>> {
        self.0.iter().find(|old| is_same(&old.0)).cloned().map_or_else(|| store(new()), Ok)
    }
}

/// Names decide where a piece ends, and not a count, so that a new item does not shift all the later pieces.
fn cut<'a, T, K: Hash>(mut items: &'a [T], name: impl Fn(&'a T) -> K) -> impl Iterator<Item = &'a [T]> {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    let is_last = move |item: &'a T| hasher.hash_one(name(item)).is_multiple_of(MIN_ITEMS as u64);
    std::iter::from_fn(move || {
        let length = items.iter().skip(MIN_ITEMS).position(&is_last).map_or(items.len(), |at| MIN_ITEMS + at + 1);
        items.split_off(..length).filter(|piece| !piece.is_empty())
    })
}

fn store(piece: Piece) -> io::Result<Arc<(Piece, Stored)>> {
    Stored::of(&piece).map(|stored| Arc::new((piece, stored)))
}

/// The piece that `bytes` begin with, if its JSON is at most `room` long.
fn read(bytes: &[u8], room: usize) -> io::Result<Arc<(Piece, Stored)>> {
    let mut rest = bytes;
    let mut json = Vec::new();
    GzDecoder::new(&mut rest).take(room as u64 + 1).read_to_end(&mut json)?;
    let stored = Stored { bytes: bytes[..bytes.len() - rest.len()].to_vec(), json_length: json.len() };
    let piece = match serde_json::from_slice(&json)? {
        Piece::Routes(routes) => Piece::Routes(routes.iter().map(|route| route.compact().into()).collect()),
        other => other,
    };
    Ok(Arc::new((piece, stored)))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn table(numbers: impl IntoIterator<Item = u16>) -> Table {
        let mut table = Table { requires_login: true, ..Table::default() };
        for number in numbers {
            let name = Hostname::verbatim(&format!("app-{number}.example.com"));
            let attachments = vec![(0, Some(name.clone()))];
            table.routes.push(Route { name: number.to_string().into(), attachments, ..Route::default() }.into());
            table.hosts.insert(name, Host { is_public: true, ..Host::default() });
        }
        table
    }

    #[test]
    fn one_more_route_among_thousands_changes_few_pieces() {
        let (mut writer, mut reader) = (Codec::default(), Codec::default());
        let mut pass_on = |table: Table| {
            assert_eq!(reader.decode(&writer.encode(&table).unwrap().bytes).unwrap(), table);
            [writer.0.clone(), reader.0.clone()]
        };
        let (before, after) = (pass_on(table((0..5000).filter(|&it| it != 700))), pass_on(table(0..5000)));
        for (before, after) in before.iter().zip(after) {
            let fresh = after.iter().filter(|new| !before.iter().any(|old| Arc::ptr_eq(old, new))).count();
            assert!(after.len() > 50 && (2..=6).contains(&fresh), "{fresh} of {}", after.len());
        }
    }

    #[test]
    fn a_table_that_is_cut_short_or_runs_on_is_refused() {
        let mut codec = Codec::default();
        let (bytes, first) = (codec.encode(&table(0..300)).unwrap().bytes, codec.0[0].1.bytes.len());
        let broken = [&[], &bytes[..first], &bytes[..bytes.len() - 1], &bytes.repeat(2), &[&bytes[..], b"x"].concat()];
        for broken in broken {
            assert!(codec.decode(broken).is_err() && Codec::default().decode(broken).is_err(), "{}", broken.len());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 16, ..Default::default() })]

        #[test]
        fn what_came_before_changes_neither_what_is_written_nor_what_is_read(
            gaps in prop::collection::vec((0..500_u16, 0..200_u16), 1..5),
        ) {
            let (mut writer, mut reader) = (Codec::default(), Codec::default());
            for (start, length) in gaps {
                let table = table((0..500).filter(|it| !(start..start + length).contains(it)));
                let bytes = writer.encode(&table).unwrap().bytes;
                prop_assert_eq!(&bytes, &Codec::default().encode(&table).unwrap().bytes);
                prop_assert_eq!(reader.decode(&bytes).unwrap(), table);
            }
        }
    }
}
