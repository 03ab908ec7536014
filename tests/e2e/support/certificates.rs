//! A private certificate authority, and TLS for the servers that tests start. Everything is PEM.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The server that shows the authority's own certificate.
    server: Option<String>,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        Self::make(name, None)
    }

    /// What `openssl req -x509` makes: a server's certificate that is its own authority.
    pub fn self_signed(hostname: &str) -> Self {
        Self::make(hostname, Some(hostname.into()))
    }

    fn make(name: &str, server: Option<String>) -> Self {
        let mut params = CertificateParams::new(Vec::from_iter(server.clone())).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self { issuer: CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(), server }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// A server's certificate and its key.
    pub fn issue(&self, hostname: &str) -> (String, String) {
        if self.server.as_deref() == Some(hostname) {
            return (self.pem(), self.issuer.key().serialize_pem());
        }
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([hostname.into()]).unwrap().signed_by(&key, &self.issuer).unwrap();
        (certificate.pem(), key.serialize_pem())
    }
}

pub fn tls_config(certificate: &str, key: &str) -> Arc<ServerConfig> {
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(config.with_single_cert(chain, key).unwrap())
}
