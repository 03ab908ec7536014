//! One certificate authority for the whole sandbox.

use std::{fs, path::PathBuf};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair,
};

use crate::layout::Layout;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    layout: Layout,
}

/// A certificate and its key, as PEM files.
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn create(layout: &Layout) -> Result<Self> {
        let mut params = subject("sandbox authority", &[])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
        fs::write(layout.ca(), issuer.pem())?;
        // For tests that need certificates of their own.
        fs::write(layout.file("ca.key"), issuer.key().serialize_pem())?;
        Ok(Self { issuer, layout: layout.clone() })
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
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

fn subject(name: &str, hosts: &[&str]) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts.iter().map(ToString::to_string).collect::<Vec<_>>())?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}
