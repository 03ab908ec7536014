//! Certificates of X.509 version 1, which rcgen does not write, signed by the sandbox's authority.

use std::{env, fs, path::PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, TimeDelta, Utc};
use rcgen::{KeyPair, PublicKeyData, SigningKey};

const SEQUENCE: u8 = 0x30;
/// What the authority's key signs with.
const ECDSA_WITH_SHA384: &[u8] = &[0x06, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 3];
const P256: &[u8] = &[0x06, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7];
const COMMON_NAME: u8 = 3;
const ORGANIZATION: u8 = 10;

/// A file beside the sandbox's kubeconfig, such as `ca.crt`.
pub fn sandbox_file(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("KUBECONFIG").unwrap()).with_file_name(name)
}

/// A client certificate as PEM, which lasts this many seconds.
pub fn issue(key: &KeyPair, user: &str, group: &str, seconds: i64) -> String {
    let part =
        |kind, text: &str| der(0x31, &[&der(SEQUENCE, &[&[0x06, 3, 0x55, 4, kind], &der(0x0c, &[text.as_bytes()])])]);
    let time = |time: DateTime<Utc>| der(0x17, &[time.format("%y%m%d%H%M%SZ").to_string().as_bytes()]);
    let dates = [time(Utc::now() - TimeDelta::hours(1)), time(Utc::now() + TimeDelta::seconds(seconds))];
    let algorithm = der(SEQUENCE, &[ECDSA_WITH_SHA384]);
    let issuer = der(SEQUENCE, &[&part(COMMON_NAME, "sandbox authority")]);
    let subject = der(SEQUENCE, &[&part(ORGANIZATION, group), &part(COMMON_NAME, user)]);
    let (serial, validity) = ([0x02, 1, 1], der(SEQUENCE, &[&dates.concat()]));
    let body = der(SEQUENCE, &[&serial, &algorithm, &issuer, &validity, &subject, &key.subject_public_key_info()]);

    let authority = KeyPair::from_pem(&fs::read_to_string(sandbox_file("ca.key")).unwrap()).unwrap();
    let signature = der(0x03, &[&[0], &authority.sign(&body).unwrap()]);
    pem("CERTIFICATE", &der(SEQUENCE, &[&body, &algorithm, &signature]))
}

/// An RSA key as `openssl genrsa -traditional` writes it: without PKCS#8's header of 26 bytes.
pub fn pkcs1(key: &KeyPair) -> String {
    pem("RSA PRIVATE KEY", &key.serialized_der()[26..])
}

/// A P-256 key as `openssl ecparam -genkey` writes it.
pub fn sec1(key: &KeyPair) -> String {
    let (secret, public) = (der(0x04, &[&key.serialized_der()[36..68]]), der(0x03, &[&[0], key.public_key_raw()]));
    let key = der(SEQUENCE, &[&[0x02, 1, 1], &secret, &der(0xa0, &[P256]), &der(0xa1, &[&public])]);
    pem("EC PARAMETERS", P256) + &pem("EC PRIVATE KEY", &key)
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let head = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![tag, short],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, content].concat()
}

fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
