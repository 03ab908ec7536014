//! Undoes a Content-Encoding, within a limit: a kilobyte can stand for a gigabyte.

use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use ruzstd::decoding::StreamingDecoder;

const MAX_DECODED_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq)]
pub struct Decoded {
    pub bytes: Vec<u8>,
    /// It reached the limit, or the input broke off.
    pub truncated: bool,
}

/// None if the encoding is unknown, or `body` is not in it.
pub fn decode(encoding: &str, body: &[u8]) -> Option<Decoded> {
    match encoding.trim().to_ascii_lowercase().as_str() {
        "gzip" | "x-gzip" => read(MultiGzDecoder::new(body)),
        // The standard says zlib, and some servers leave its wrapper out.
        "deflate" => read(ZlibDecoder::new(body)).or_else(|| read(DeflateDecoder::new(body))),
        "br" => read(brotli_decompressor::Decompressor::new(body, 4096)),
        "zstd" => read(StreamingDecoder::new(body).ok()?),
        _ => None,
    }
}

fn read(decoder: impl Read) -> Option<Decoded> {
    let mut bytes = Vec::new();
    let broke_off = decoder.take(MAX_DECODED_BYTES as u64 + 1).read_to_end(&mut bytes).is_err();
    let truncated = broke_off || bytes.len() > MAX_DECODED_BYTES;
    bytes.truncate(MAX_DECODED_BYTES);
    (!(broke_off && bytes.is_empty())).then_some(Decoded { bytes, truncated })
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
            assert_eq!(decode(encoding, &body), Some(Decoded { bytes: TEXT.into(), truncated: false }), "{encoding}");
        }
        assert_eq!(decode("gzip", TEXT), None);
    }

    #[test]
    fn a_huge_or_cut_body_gives_its_start() {
        let huge = all(GzEncoder::new(std::io::repeat(b'a').take(5 << 20), Compression::fast()));
        let decoded = decode("gzip", &huge).unwrap();
        assert_eq!((decoded.bytes.len(), decoded.truncated), (4 << 20, true));

        let decoded = decode("gzip", &huge[..huge.len() / 2]).unwrap();
        assert!(decoded.truncated && decoded.bytes.starts_with(b"aaaa"));
    }
}
