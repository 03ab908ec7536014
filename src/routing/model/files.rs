//! The entries of Secrets and ConfigMaps that routes name. Nothing else of those objects is kept.

use std::{collections::BTreeMap, sync::Arc};

use super::Key;
use crate::{resource::digest, tls};

const MAX_AUTHORITY_BYTES: usize = 256 << 10;
/// The limit on a user's name or a password's hash, with room for white space.
const MAX_USER_BYTES: usize = 512;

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
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Files {
    pub entries: BTreeMap<String, Arc<str>>,
    pub authority: Option<Pem>,
}

impl FileId {
    pub fn secret(namespace: &str, name: &str, part: Part) -> Self {
        Self { kind: FileKind::Secret, key: Key::new(namespace, name), part }
    }

    /// An object that does not exist has no entries.
    pub fn select(&self, entries: impl IntoIterator<Item = (String, Vec<u8>)>) -> Files {
        let mut files = Files::default();
        for (name, bytes) in entries {
            let text = String::from_utf8_lossy(&bytes);
            let kept = match &self.part {
                Part::Authority(key) if name == **key => {
                    files.authority = Pem::certificates_in(&text).filter(|pem| !tls::authorities(&pem.text).is_empty());
                    continue;
                }
                Part::Identity if matches!(&*name, "tls.crt" | "tls.key") => &*text,
                Part::PasswordFile if name == "auth" => &*text,
                Part::PasswordMap => &text[..text.floor_char_boundary(MAX_USER_BYTES)],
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
    fn certificates_in(file: &str) -> Option<Self> {
        const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
        const END: &str = "-----END CERTIFICATE-----";
        let text = file.replace('\0', "");
        let bodies = text.split(BEGIN).skip(1).filter_map(|block| block.split_once(END)).map(|(body, _)| body);
        let lines = |body: &str| body.split_whitespace().collect::<Vec<&str>>().join("\n");
        let blocks = bodies.filter(|body| !body.contains('-')).map(|body| format!("{BEGIN}\n{}\n{END}\n", lines(body)));
        let pem: String = blocks.collect();
        (1..=MAX_AUTHORITY_BYTES).contains(&pem.len()).then(|| Self::new(&pem))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_certificates_leave_a_secret() {
        let read = |text: &str| Pem::certificates_in(text).map(|pem| pem.text);
        let certificate = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
        let key = "-----BEGIN PRIVATE KEY-----\nBBBB\n-----END PRIVATE KEY-----\n";
        assert_eq!(read(&format!("\u{feff}{key}{certificate}").replace('\n', "\r\n")), Some(certificate.into()));
        assert_eq!(read(key), None);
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
