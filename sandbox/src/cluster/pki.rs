//! One certificate authority for the whole sandbox.

use std::{fs, path::PathBuf};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};

use crate::layout::Layout;

/// Tests that need certificates of their own read it too.
const KEY_FILE: &str = "ca.key";

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pem: String,
    layout: Layout,
}

/// A certificate and its key, as PEM files.
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn create(layout: &Layout) -> Result<Self> {
        let key = KeyPair::generate()?;
        fs::write(layout.ca(), authority()?.self_signed(&key)?.pem())?;
        fs::write(layout.file(KEY_FILE), key.serialize_pem())?;
        Self::open(layout)
    }

    /// The one that [`create`](Self::create) made, perhaps in another process.
    pub fn open(layout: &Layout) -> Result<Self> {
        let key = KeyPair::from_pem(&fs::read_to_string(layout.file(KEY_FILE))?)?;
        Ok(Self {
            issuer: Issuer::new(authority()?, key),
            pem: fs::read_to_string(layout.ca())?,
            layout: layout.clone(),
        })
    }

    pub fn pem(&self) -> &str {
        &self.pem
    }

    /// `hosts` are DNS names or addresses.
    pub fn server(&self, name: &str, hosts: &[&str]) -> Result<Identity> {
        self.issue(name, subject(name, hosts)?, ExtendedKeyUsagePurpose::ServerAuth)
    }

    pub fn client(&self, username: &str, group: &str) -> Result<Identity> {
        let mut params = subject(username, &[])?;
        params.distinguished_name.push(DnType::OrganizationName, group);
        self.issue(username, params, ExtendedKeyUsagePurpose::ClientAuth)
    }

    fn issue(&self, name: &str, mut params: CertificateParams, usage: ExtendedKeyUsagePurpose) -> Result<Identity> {
        params.extended_key_usages.push(usage);
        let key = KeyPair::generate()?;
        let file = |extension| self.layout.file(&format!("{name}.{extension}"));
        let identity = Identity { certificate: file("crt"), key: file("key") };
        fs::write(&identity.certificate, params.signed_by(&key, &self.issuer)?.pem())?;
        fs::write(&identity.key, key.serialize_pem())?;
        Ok(identity)
    }
}

fn authority() -> Result<CertificateParams> {
    let mut params = subject("sandbox authority", &[])?;
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    Ok(params)
}

fn subject(name: &str, hosts: &[&str]) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts.iter().map(ToString::to_string).collect::<Vec<_>>())?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}
