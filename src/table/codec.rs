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
/// More pieces than the largest table has.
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

/// Gzipped JSON, and the length of that JSON before compression.
#[derive(Default)]
pub struct Stored {
    pub bytes: Vec<u8>,
    pub json_length: usize,
}

/// Remembers the pieces of the last table that was encoded or decoded.
#[derive(Default)]
pub struct Codec {
    pieces: Vec<Arc<EncodedPiece>>,
}

/// A piece in both its forms.
struct EncodedPiece {
    parsed: Piece,
    stored: Stored,
}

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
        for chunk in split_by_name(&Vec::from_iter(hosts), |(name, _)| name) {
            let is_same = |old: &Piece| match old {
                Piece::Hosts(old) => old.iter().map(|(name, host)| (name, host)).eq(chunk.iter().copied()),
                _ => false,
            };
            let copy = || Piece::Hosts(chunk.iter().map(|&(name, host)| (name.clone(), host.clone())).collect());
            pieces.push(self.reuse_or_compress(is_same, copy)?);
        }
        for chunk in split_by_name(routes, |route| (&route.namespace, &route.name)) {
            let is_same = |old: &Piece| matches!(old, Piece::Routes(old) if old == chunk);
            pieces.push(self.reuse_or_compress(is_same, || Piece::Routes(chunk.to_vec()))?);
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
        match self.pieces.last() {
            Some(old) if old.parsed == end => pieces.push(old.clone()),
            _ => pieces.push(compress(end)?),
        }

        self.pieces = pieces;
        let bytes = self.pieces.iter().map(|piece| &piece.stored.bytes[..]).collect::<Vec<&[u8]>>().concat();
        Ok(Stored { bytes, json_length: self.pieces.iter().map(|piece| piece.stored.json_length).sum() })
    }

    pub fn decode(&mut self, mut bytes: &[u8]) -> io::Result<Table> {
        let mut pieces = Vec::new();
        let mut json_bytes_left = Table::MAX_JSON_BYTES;
        while !bytes.is_empty() {
            let piece = match self.pieces.iter().find(|old| bytes.starts_with(&old.stored.bytes)) {
                Some(unchanged) => unchanged.clone(),
                None => decompress(bytes, json_bytes_left)?,
            };
            if piece.stored.json_length > json_bytes_left || pieces.len() >= MAX_PIECES {
                return Err(io::Error::other("it is too large"));
            }
            json_bytes_left -= piece.stored.json_length;
            bytes = &bytes[piece.stored.bytes.len()..];
            pieces.push(piece);
        }
        let table = assemble(&pieces)?;
        self.pieces = pieces;
        Ok(table)
    }

    fn reuse_or_compress(
        &self,
        is_same: impl Fn(&Piece) -> bool,
        new: impl FnOnce() -> Piece,
    ) -> io::Result<Arc<EncodedPiece>> {
        match self.pieces.iter().find(|old| is_same(&old.parsed)) {
            Some(unchanged) => Ok(unchanged.clone()),
            None => compress(new()),
        }
    }
}

fn assemble(pieces: &[Arc<EncodedPiece>]) -> io::Result<Table> {
    let Some(Piece::End(end)) = pieces.last().map(|last| &last.parsed) else {
        return Err(io::Error::other("it has no end"));
    };
    let mut table = end.clone();
    let mut hosts = Vec::new();
    for piece in &pieces[..pieces.len() - 1] {
        match &piece.parsed {
            Piece::Hosts(more) => hosts.extend_from_slice(more),
            Piece::Routes(more) => table.routes.extend_from_slice(more),
            Piece::End(_) => return Err(io::Error::other("it has two ends")),
        }
    }
    table.hosts = hosts.into_iter().collect();
    Ok(table)
}

/// The hash of a name decides where a piece ends, and not a count, so that a new item does not shift the later pieces.
fn split_by_name<'a, T, K: Hash>(mut items: &'a [T], name: impl Fn(&'a T) -> K) -> impl Iterator<Item = &'a [T]> {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    let is_last = move |item: &'a T| hasher.hash_one(name(item)).is_multiple_of(MIN_ITEMS as u64);
    std::iter::from_fn(move || {
        let length = items.iter().skip(MIN_ITEMS).position(&is_last).map_or(items.len(), |at| MIN_ITEMS + at + 1);
        items.split_off(..length).filter(|piece| !piece.is_empty())
    })
}

fn compress(parsed: Piece) -> io::Result<Arc<EncodedPiece>> {
    let stored = Stored::of(&parsed)?;
    Ok(Arc::new(EncodedPiece { parsed, stored }))
}

/// The piece that `bytes` begin with. Decompression stops just past `max_json_bytes`.
fn decompress(bytes: &[u8], max_json_bytes: usize) -> io::Result<Arc<EncodedPiece>> {
    let mut rest = bytes;
    let mut json = Vec::new();
    GzDecoder::new(&mut rest).take(max_json_bytes as u64 + 1).read_to_end(&mut json)?;
    let stored = Stored { bytes: bytes[..bytes.len() - rest.len()].to_vec(), json_length: json.len() };
    let parsed = match serde_json::from_slice(&json)? {
        Piece::Routes(routes) => Piece::Routes(routes.iter().map(|route| route.compact().into()).collect()),
        other => other,
    };
    Ok(Arc::new(EncodedPiece { parsed, stored }))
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
        let mut round_trip = |table: Table| {
            assert_eq!(reader.decode(&writer.encode(&table).unwrap().bytes).unwrap(), table);
            [writer.pieces.clone(), reader.pieces.clone()]
        };
        let (before, after) =
            (round_trip(table((0..5000).filter(|&number| number != 700))), round_trip(table(0..5000)));
        for (before, after) in before.iter().zip(after) {
            let fresh = after.iter().filter(|new| !before.iter().any(|old| Arc::ptr_eq(old, new))).count();
            assert!(after.len() > 50 && (2..=6).contains(&fresh), "{fresh} of {}", after.len());
        }
    }

    #[test]
    fn a_table_that_is_cut_short_or_runs_on_is_refused() {
        let mut codec = Codec::default();
        let (bytes, first) = (codec.encode(&table(0..300)).unwrap().bytes, codec.pieces[0].stored.bytes.len());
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
                let table = table((0..500).filter(|number| !(start..start + length).contains(number)));
                let bytes = writer.encode(&table).unwrap().bytes;
                prop_assert_eq!(&bytes, &Codec::default().encode(&table).unwrap().bytes);
                prop_assert_eq!(reader.decode(&bytes).unwrap(), table);
            }
        }
    }
}
