//! TLS for listeners and backends. The operator checks certificates with the same code that the router loads them with.

use std::sync::Arc;

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use webpki::EndEntityCert;

use crate::table::{AltName, Certificate, Tls};

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// Loads a certificate chain and its private key. Fails unless both are PEM and the key matches the first certificate.
pub fn identity(chain: &str, key: &str) -> Result<CertifiedKey, Error> {
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| Error::General("no private key".into()))?;
    CertifiedKey::from_der(certificates(chain), key, &provider())
}

/// Whether a certificate loads, and is small enough to share the routing table's Secret with other certificates.
pub fn is_usable(Certificate { chain, key }: &Certificate) -> bool {
    const MAX_BYTES: usize = 32 << 10;
    chain.len() + key.len() <= MAX_BYTES && identity(chain, key).is_ok()
}

/// Whether the leaf certificate is valid for a hostname.
pub fn is_for(identity: &CertifiedKey, name: &str) -> bool {
    identity.cert.first().is_some_and(|certificate| has_name(certificate, &AltName::Hostname(name.into())))
}

pub fn authorities(pem: &str) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(pem));
    roots
}

/// The configuration for calling a backend. Without `ca_pem`, the system's certificate authorities are trusted.
pub fn client(settings: &Tls, ca_pem: Option<&str>, is_http2: bool) -> Result<ClientConfig, Error> {
    let chain: Option<Arc<dyn ServerCertVerifier>> = match ca_pem {
        _ if settings.trusts_anyone => None,
        Some(pem) => Some(
            rustls::client::WebPkiServerVerifier::builder_with_provider(authorities(pem).into(), provider())
                .build()
                .map_err(|error| Error::General(error.to_string()))?,
        ),
        None => Some(Arc::new(rustls_platform_verifier::Verifier::new(provider())?)),
    };
    let trusted = ca_pem.map(certificates).unwrap_or_default();
    let verifier = Arc::new(BackendVerifier { chain, trusted, alt_names: settings.alt_names.clone() });
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
    let mut config = match &settings.identity {
        Some(own) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(&own.chain, &own.key)?)))
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = if is_http2 { vec![b"h2".into()] } else { Vec::new() };
    Ok(config)
}

fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect()
}

fn has_name(certificate: &CertificateDer, name: &AltName) -> bool {
    EndEntityCert::try_from(certificate).is_ok_and(|certificate| match name {
        AltName::Uri(uri) => certificate.valid_uri_names().any(|listed| listed == uri),
        AltName::Hostname(name) => match ServerName::try_from(name.as_str()) {
            Ok(name) => certificate.verify_is_valid_for_subject_name(&name).is_ok(),
            Err(_) => certificate.valid_dns_names().any(|listed| listed == name),
        },
    })
}

/// Checks a backend's certificate as Go and OpenSSL would.
#[derive(Debug)]
struct BackendVerifier {
    /// Verifies the certificate's chain. None accepts any certificate.
    chain: Option<Arc<dyn ServerCertVerifier>>,
    /// Certificates that need no chain, so that a backend may present a self-signed one.
    trusted: Vec<CertificateDer<'static>>,
    /// If there are any, the certificate must have one of these in place of the server's name.
    alt_names: Vec<AltName>,
}

impl ServerCertVerifier for BackendVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
        let Some(chain) = &self.chain else { return Ok(ServerCertVerified::assertion()) };
        let is_trusted = self.trusted.contains(certificate);
        // webpki checks the dates first and the name last, so with these errors the dates are valid.
        match chain.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Ok(verified) if self.alt_names.is_empty() => return Ok(verified),
            Ok(_) => {}
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
                if !self.alt_names.is_empty() => {}
            Err(Error::InvalidCertificate(UnknownIssuer)) if is_trusted => {}
            Err(Error::InvalidCertificate(Other(other)))
                if is_trusted && other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) => {}
            Err(error) => return Err(error),
        }
        let server_name = [AltName::Hostname(name.to_str().into())];
        let names = if self.alt_names.is_empty() { &server_name[..] } else { &self.alt_names };
        if names.iter().any(|name| has_name(certificate, name)) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(NotValidForName.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.chain {
            Some(chain) => chain.verify_tls12_signature(message, certificate, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.chain {
            Some(chain) => chain.verify_tls13_signature(message, certificate, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, SanType};

    use super::*;

    #[test]
    fn a_self_signed_authority_may_be_its_own_server_while_its_name_and_dates_hold() {
        let make = |last_year: i32| {
            let mut params = CertificateParams::new(["localhost".into()]).unwrap();
            params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
            params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
            params.self_signed(&KeyPair::generate().unwrap()).unwrap()
        };
        let (sound, expired, stranger) = (make(4000), make(2000), make(4000));
        let pem = sound.pem() + &expired.pem();
        let passes = |certificate: &rcgen::Certificate, name: &'static str| {
            let chain =
                rustls::client::WebPkiServerVerifier::builder_with_provider(authorities(&pem).into(), provider());
            let verifier = BackendVerifier {
                chain: Some(chain.build().unwrap()),
                trusted: certificates(&pem),
                alt_names: Vec::new(),
            };
            verifier.verify_server_cert(certificate.der(), &[], &name.try_into().unwrap(), &[], UnixTime::now()).is_ok()
        };
        assert!(passes(&sound, "localhost"));
        assert!(!passes(&sound, "other") && !passes(&expired, "localhost") && !passes(&stranger, "localhost"));
    }

    #[test]
    fn an_alt_name_replaces_the_server_name_and_never_the_chain() {
        let make = || {
            let mut params = CertificateParams::new(["a.internal".into()]).unwrap();
            params.subject_alt_names.push(SanType::URI("spiffe://shop/web".try_into().unwrap()));
            params.self_signed(&KeyPair::generate().unwrap()).unwrap()
        };
        let (trusted, stranger) = (make(), make());
        let passes = |certificate: &rcgen::Certificate, uri: &str| {
            let roots = authorities(&trusted.pem()).into();
            let chain = rustls::client::WebPkiServerVerifier::builder_with_provider(roots, provider()).build().unwrap();
            let (verifier, name) = (
                BackendVerifier { chain: Some(chain), trusted: Vec::new(), alt_names: vec![AltName::Uri(uri.into())] },
                "b.internal".try_into().unwrap(),
            );
            verifier.verify_server_cert(certificate.der(), &[], &name, &[], UnixTime::now()).is_ok()
        };
        assert!(passes(&trusted, "spiffe://shop/web"));
        assert!(!passes(&trusted, "spiffe://shop/other"));
        assert!(!passes(&stranger, "spiffe://shop/web"));
    }
}
