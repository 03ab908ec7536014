//! Undoes a Content-Encoding, within a limit: a kilobyte can stand for a gigabyte.

use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use ruzstd::decoding::StreamingDecoder;

const MAX_DECODED_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq)]
pub struct Decoded {
    pub bytes: Vec<u8>,
    pub is_too_long: bool,
    /// Why the input could not be read to its end.
    pub damage: Option<String>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Undecodable {
    #[error("The inspector cannot decode this Content-Encoding.")]
    UnknownEncoding,
    #[error("The body is not valid in its Content-Encoding: {0}.")]
    Corrupt(String),
}

pub fn decode(encoding: &str, body: &[u8]) -> Result<Decoded, Undecodable> {
    decode_within(MAX_DECODED_BYTES, encoding, body)
}

pub fn decode_within(max_bytes: usize, encoding: &str, body: &[u8]) -> Result<Decoded, Undecodable> {
    match encoding.trim().to_ascii_lowercase().as_str() {
        "gzip" | "x-gzip" => read(max_bytes, MultiGzDecoder::new(body)),
        // The standard says zlib, and some servers leave its wrapper out.
        "deflate" => read(max_bytes, ZlibDecoder::new(body)).or_else(|_| read(max_bytes, DeflateDecoder::new(body))),
        "br" => read(max_bytes, brotli_decompressor::Decompressor::new(body, 4096)),
        "zstd" => {
            read(max_bytes, StreamingDecoder::new(body).map_err(|error| Undecodable::Corrupt(error.to_string()))?)
        }
        "identity" => read(max_bytes, body),
        _ => Err(Undecodable::UnknownEncoding),
    }
}

fn read(max_bytes: usize, decoder: impl Read) -> Result<Decoded, Undecodable> {
    let mut bytes = Vec::new();
    let damage = decoder.take(max_bytes as u64 + 1).read_to_end(&mut bytes).err().map(|error| error.to_string());
    let is_too_long = bytes.len() > max_bytes;
    bytes.truncate(max_bytes);
    match damage {
        Some(damage) if bytes.is_empty() => Err(Undecodable::Corrupt(damage)),
        damage => Ok(Decoded { bytes, is_too_long, damage }),
    }
}

#[cfg(test)]
mod tests {
    use flate2::{
        Compression,
        read::{DeflateEncoder, GzEncoder, ZlibEncoder},
    };

    use super::*;

    const TEXT: &[u8] = b"hello hello hello hello";

    fn all(mut reader: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn every_encoding_that_browsers_accept_is_decoded() {
        for (encoding, body) in [
            ("GZIP", all(GzEncoder::new(TEXT, Compression::fast()))),
            ("deflate", all(ZlibEncoder::new(TEXT, Compression::fast()))),
            ("deflate", all(DeflateEncoder::new(TEXT, Compression::fast()))),
            ("br", b"\x1b\x16\x00\xf8\x8d\x94\x6e\xde\x44\x55\x86\x96l o\x21\x4f\x1c\xe0\x38".into()),
            ("zstd", b"\x28\xb5\x2f\xfd\x04\x58e\x00\x00\x30hello \x01\x00\x99\x4b\x11\x17\x5e\xae\x0d".into()),
        ] {
            assert_eq!(
                decode(encoding, &body),
                Ok(Decoded { bytes: TEXT.into(), is_too_long: false, damage: None }),
                "{encoding}"
            );
        }
        assert_eq!(decode("gzip", TEXT), Err(Undecodable::Corrupt("invalid gzip header".into())));
        assert_eq!(decode("compress", TEXT), Err(Undecodable::UnknownEncoding));
    }

    #[test]
    fn a_huge_or_cut_body_gives_its_start() {
        let huge = all(GzEncoder::new(std::io::repeat(b'a').take(5 << 20), Compression::fast()));
        let decoded = decode("gzip", &huge).unwrap();
        assert_eq!((decoded.bytes.len(), decoded.is_too_long), (4 << 20, true));

        let decoded = decode("gzip", &huge[..huge.len() / 2]).unwrap();
        assert!(decoded.damage.is_some() && decoded.bytes.starts_with(b"aaaa"));
    }
}
