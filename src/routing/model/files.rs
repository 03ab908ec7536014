//! The entries of Secrets and ConfigMaps that routes name. Nothing else of those objects is kept.

use std::{collections::BTreeMap, sync::Arc};

use super::Key;
use crate::{resource::digest, tls};

const MAX_AUTHORITY_BYTES: usize = 256 << 10;
/// The limit on a user's name or a password's hash, with room for white space.
const MAX_USER_BYTES: usize = 512;
/// More than a header may have, so that a value which is cut here is refused later.
const MAX_HEADER_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    pub kind: FileKind,
    pub key: Key,
    pub part: Part,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileKind {
    Secret,
    ConfigMap,
}

impl FileKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Secret => "Secret",
            Self::ConfigMap => "ConfigMap",
        }
    }
}

/// Which entries of a Secret or a ConfigMap are wanted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    /// The certificates under this key.
    Authority(Arc<str>),
    /// `tls.crt` and `tls.key`.
    Identity,
    /// `auth`.
    PasswordFile,
    /// Every entry, as a user's name and hash.
    PasswordMap,
    /// Every entry, as a header's name and value.
    Headers,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Files {
    pub entries: BTreeMap<String, Arc<str>>,
    pub authority: Option<Pem>,
    /// How many certificates of the authority's file cannot be read, and are left out.
    pub damaged_certificates: usize,
}

impl FileId {
    /// One more is kept, so that the excess shows.
    pub const MAX_HEADERS: usize = 64;

    pub fn secret(namespace: &str, name: &str, part: Part) -> Self {
        Self { kind: FileKind::Secret, key: Key::new(namespace, name), part }
    }

    /// An object that does not exist has no entries.
    pub fn select(&self, entries: impl IntoIterator<Item = (String, Vec<u8>)>) -> Files {
        let mut files = Files::default();
        for (name, bytes) in entries {
            // A byte-order mark can turn this into UTF-16.
            let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
            let kept = match &self.part {
                Part::Authority(key) if name == **key => {
                    (files.authority, files.damaged_certificates) = Pem::certificates_in(&text);
                    continue;
                }
                Part::Identity if matches!(&*name, "tls.crt" | "tls.key") => &*text,
                Part::PasswordFile if name == "auth" => &*text,
                Part::PasswordMap => &text[..text.floor_char_boundary(MAX_USER_BYTES)],
                Part::Headers if files.entries.len() <= Self::MAX_HEADERS => {
                    &text[..text.floor_char_boundary(MAX_HEADER_BYTES)]
                }
                _ => continue,
            };
            files.entries.insert(name, kept.into());
        }
        files
    }
}

/// Certificates, and their key in a table's `authorities`.
#[derive(Clone, Debug, PartialEq)]
pub struct Pem {
    pub key: String,
    pub text: Arc<str>,
}

impl Pem {
    pub fn new(text: &str) -> Self {
        Self { key: format!("ca-{}.pem", digest(&[text])), text: text.into() }
    }

    /// Only certificates are taken. The result is copied into a table, so anything else would let tenants read Secrets.
    /// Also returns the number of damaged ones.
    fn certificates_in(file: &str) -> (Option<Self>, usize) {
        const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
        const END: &str = "-----END CERTIFICATE-----";
        // PowerShell's `>>` appends UTF-16 to a file in UTF-8, and ASCII differs in the two only by zero bytes.
        let text = file.replace('\0', "");
        let sound = |block: &str| {
            let (body, _) = block.split_once(END).filter(|(body, _)| !body.contains('-'))?;
            let pem = format!("{BEGIN}\n{}\n{END}\n", body.split_whitespace().collect::<Vec<&str>>().join("\n"));
            (!tls::authorities(&pem).is_empty()).then_some(pem)
        };
        let blocks: Vec<Option<String>> = text.split(BEGIN).skip(1).map(sound).collect();
        let damaged = blocks.iter().filter(|block| block.is_none()).count();
        let pem: String = blocks.into_iter().flatten().collect();
        ((1..=MAX_AUTHORITY_BYTES).contains(&pem.len()).then(|| Self::new(&pem)), damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sound_certificate_leaves_a_secret_however_it_was_saved_and_nothing_else_does() {
        let [first, second] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["ca".into()]).unwrap());
        let (a, b, key) = (first.cert.pem(), second.cert.pem(), first.signing_key.serialize_pem());
        let read = |bytes: Vec<u8>| {
            let files = FileId::secret("shop", "ca", Part::Authority("ca".into())).select([("ca".into(), bytes)]);
            (files.authority.map(|pem| pem.text.to_string()), files.damaged_certificates)
        };
        let both = Some(format!("{a}{b}"));
        let utf16 =
            |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
        for saved in [
            format!("\u{feff}{key}{a}\u{feff}{b}").replace('\n', "\r\n").into_bytes(),
            format!("{}{}", a.trim(), b.replace('\n', " ")).into_bytes(),
            utf16(&format!("{a}{b}")),
            [a.clone().into_bytes(), utf16(&b)].concat(),
        ] {
            assert_eq!(read(saved), (both.clone(), 0));
        }
        for damaged in [a.replacen("MII", "M!I", 1), a.replacen("MII", "AAA", 1), a[..100].to_owned()] {
            assert_eq!(read(format!("{damaged}{a}{b}").into_bytes()), (both.clone(), 1));
        }
        assert_eq!(read(key.into_bytes()), (None, 0));
    }

    #[test]
    fn a_spare_entry_takes_no_room() {
        let entries = || [("auth", 10), ("spare", 1 << 20)].map(|(name, length)| (name.to_owned(), vec![b'a'; length]));
        let kept = |part| {
            FileId::secret("shop", "users", part).select(entries()).entries.values().map(|it| it.len()).sum::<usize>()
        };
        assert_eq!([Part::PasswordFile, Part::PasswordMap, Part::Identity].map(kept), [10, 10 + MAX_USER_BYTES, 0]);
    }
}
