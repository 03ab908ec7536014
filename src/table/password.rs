//! Parses the password hashes of an htpasswd file, and verifies passwords against them.

use std::{fmt, ops::RangeInclusive, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use md5::Md5;
use serde::{Deserialize, Serialize};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use sha1::Sha1;
use sha2::{Digest, Sha256};

/// Any visitor can make the router run a check, so these ranges keep a check to a second at most.
const BCRYPT_COSTS: RangeInclusive<u32> = 4..=13;
const SHA_CRYPT_ROUNDS: RangeInclusive<u32> = 1000..=100_000;
const SHA1_BYTES: usize = 20;
const MD5_CRYPT_DIGEST_LENGTH: usize = 22;
const MAX_HASH_BYTES: usize = 256;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PasswordHash(Arc<str>);

enum Scheme<'a> {
    Bcrypt,
    ShaCrypt,
    Md5Crypt {
        magic: &'a str,
        salt: &'a str,
        digest: &'a str,
    },
    /// The digest, and then any salt.
    Sha1(Vec<u8>),
    Plain(&'a str),
}

impl PasswordHash {
    /// Whether the password is correct. May take up to a second.
    pub fn verify(&self, password: &[u8]) -> bool {
        // Digests are compared, so that the timing leaks nothing about the secrets.
        let same = |a: &[u8], b: &[u8]| Sha256::digest(a) == Sha256::digest(b);
        parse_scheme(&self.0).is_some_and(|scheme| match scheme {
            Scheme::Bcrypt => bcrypt::verify(password, &self.0).unwrap_or(false),
            Scheme::ShaCrypt => ShaCrypt::default().verify_password(password, &*self.0).is_ok(),
            Scheme::Md5Crypt { magic, salt, digest } => same(&md5_crypt(magic, salt, password), digest.as_bytes()),
            Scheme::Sha1(stored) => {
                let (digest, salt) = stored.split_at(SHA1_BYTES);
                same(&Sha1::digest([password, salt].concat()), digest)
            }
            Scheme::Plain(text) => same(text.as_bytes(), password),
        })
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn parse_scheme(hash: &str) -> Option<Scheme<'_>> {
    let is_number_in =
        |text: &str, range: RangeInclusive<u32>| text.parse().is_ok_and(|number| range.contains(&number));
    if let Some(encoded) = hash.strip_prefix("{SHA}").or(hash.strip_prefix("{SSHA}")) {
        return BASE64_STANDARD.decode(encoded).ok().filter(|decoded| decoded.len() >= SHA1_BYTES).map(Scheme::Sha1);
    }
    match hash.split('$').collect::<Vec<&str>>()[..] {
        ["", "2a" | "2b" | "2y", cost, rest] if is_number_in(cost, BCRYPT_COSTS) && rest.len() == 53 => {
            Some(Scheme::Bcrypt)
        }
        ["", magic @ ("1" | "apr1"), salt, digest] if digest.len() == MD5_CRYPT_DIGEST_LENGTH => {
            Some(Scheme::Md5Crypt { magic, salt, digest })
        }
        ["", "5" | "6", salt, _] if !salt.starts_with("rounds=") => Some(Scheme::ShaCrypt),
        ["", "5" | "6", rounds, _, _] => {
            is_number_in(rounds.strip_prefix("rounds=")?, SHA_CRYPT_ROUNDS).then_some(Scheme::ShaCrypt)
        }
        _ => hash.strip_prefix("{PLAIN}").map(Scheme::Plain),
    }
}

/// The encoded digest of MD5-crypt, which is `htpasswd`'s default. No maintained crate has Apache's variant, `apr1`.
fn md5_crypt(magic: &str, salt: &str, password: &[u8]) -> Vec<u8> {
    let mut input = [password, format!("${magic}${salt}").as_bytes()].concat();
    let salt = salt.as_bytes();
    input.extend(Md5::digest([password, salt, password].concat()).iter().cycle().take(password.len()));
    // One byte for each bit of the password's length.
    let mut length_bits = password.len();
    while length_bits > 0 {
        input.push(if length_bits & 1 == 1 { 0 } else { password[0] });
        length_bits >>= 1;
    }

    let mut digest = Md5::digest(input);
    for round in 0..1000_u32 {
        let (start, end) = if round % 2 == 1 { (password, &digest[..]) } else { (&digest[..], password) };
        let round_salt = if round.is_multiple_of(3) { &[][..] } else { salt };
        let round_password = if round.is_multiple_of(7) { &[][..] } else { password };
        digest = Md5::digest([start, round_salt, round_password, end].concat());
    }
    encode_md5_digest(&digest)
}

/// crypt(3)'s own base64: the bytes are shuffled into groups, and each group is written from its lowest bits up.
fn encode_md5_digest(digest: &[u8]) -> Vec<u8> {
    const ALPHABET: &[u8] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    const GROUPS: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    let mut encoded = Vec::with_capacity(MD5_CRYPT_DIGEST_LENGTH);
    for group in GROUPS {
        let bits = group.iter().fold(0, |bits, &index| bits << 8 | usize::from(digest[index]));
        for place in 0..=group.len() {
            encoded.push(ALPHABET[bits >> (6 * place) & 63]);
        }
    }
    encoded
}

impl TryFrom<String> for PasswordHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        if text.len() > MAX_HASH_BYTES || parse_scheme(&text).is_none() {
            return Err("no hash that the router can check: make it with `htpasswd -B`");
        }
        Ok(Self(text.into()))
    }
}

impl From<PasswordHash> for String {
    fn from(hash: PasswordHash) -> Self {
        hash.as_str().into()
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordHash(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Made by OpenSSL, crypt(3) and Python.
    #[test]
    fn each_scheme_takes_its_password_and_no_other() {
        for hash in [
            "$apr1$pepper$vBBHCt81mNJa9ngC84Jo7/",
            "$1$pepper$BEqZgiKaAKV9602/a1pDX1",
            "$5$pepper$2sGhSA/6LEFaUsHj/BuWhC6YgkDcy36JJ9sgJxohOd.",
            "$6$pepper$51rxEcd112R29W/xE.WGo9h.O84mbuQBDHzzOyUZoWO5LKXTSI27Dp2xEc7UiU/1TjljOQAcfyCer8NEsYNfs.",
            "$2y$05$abcdefghijklmnopqrstuuFiPhXf1sVd3pCCRO.uVh34H/qI/ZsuS",
            "$5$rounds=2000$pepper$eo/r/y3gITBnfEt36hqxT3VfGGyIZc.X6Fx1xJhIokC",
            "{SHA}q/eq1kOINtvlJqojGr3i0O73TUI=",
            "{SSHA}396MbBWXRxNekvZdjsTMJL2vMJtzYWx0",
            "{PLAIN}correct horse battery staple",
        ] {
            let parsed = PasswordHash::try_from(hash.to_owned()).unwrap();
            assert!(parsed.verify(b"correct horse battery staple"), "{hash}");
            assert!(!parsed.verify(b"correct horse battery stapl") && !parsed.verify(b""), "{hash}");
        }
    }

    #[test]
    fn a_hash_that_is_unknown_or_too_costly_is_refused() {
        let costly = format!("$2y$31${}", "a".repeat(53));
        for hash in
            ["", "secret", "abJnggxhB/yWI", "$6$rounds=999999999$a$b", "$6$rounds=999999999$a", "{SHA}YQ==", &costly]
        {
            assert!(PasswordHash::try_from(hash.to_owned()).is_err(), "{hash}");
        }
    }
}
