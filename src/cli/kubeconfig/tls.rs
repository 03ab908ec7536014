//! TLS settings that take the certificates and keys that Go takes.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::{CryptoProvider, aws_lc_rs, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::credential::Identity;

/// With no `authority`, the system's authorities are trusted.
pub fn config(authority: Option<&[u8]>, is_insecure: bool, identity: Option<&Identity>) -> Result<ClientConfig> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let trust = match authority {
        _ if is_insecure => Trust::Anyone,
        Some(pem) => {
            let (listed, mut roots) = (blocks::<CertificateDer>(pem), RootCertStore::empty());
            roots.add_parsable_certificates(listed.iter().cloned());
            let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
            Trust::Listed(chains.ok().context("the certificate authority has no certificate in PEM form")?, listed)
        }
        None => Trust::System(rustls_platform_verifier::Verifier::new(provider.clone())),
    };
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { trust, provider }));
    Ok(match identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair(identity)?))),
        None => builder.with_no_client_auth(),
    })
}

/// rustls would parse the certificate to compare it with the key, and it parses only X.509 v3.
/// MicroK8s and `openssl x509 -req` make v1.
pub fn pair(identity: &Identity) -> Result<CertifiedKey> {
    let chain = blocks::<CertificateDer>(&identity.certificate);
    let leaf = chain.first().context("the client certificate is not in PEM form")?;
    let key = blocks::<PrivateKeyDer>(&identity.key).into_iter().next();
    // The format is told from the content, since labels are often wrong.
    let key = key.and_then(|key| PrivateKeyDer::try_from(key.secret_der().to_vec()).ok());
    let key = key.context("the client key is not an unencrypted key in PEM form")?;
    let key = aws_lc_rs::sign::any_supported_type(&key)
        .ok()
        .context("the client key is not RSA of 2048 bits or more, ECDSA or Ed25519")?;
    let is_its_key = key.public_key().is_none_or(|public| leaf.windows(public.len()).any(|part| part == &*public));
    ensure!(is_its_key, "the client key does not belong to the client certificate");
    Ok(CertifiedKey::new(chain, key))
}

/// Each block is read alone, so that a damaged one does not spoil the rest of a bundle.
fn blocks<T: PemObject>(pem: &[u8]) -> Vec<T> {
    const BEGIN: &str = "-----BEGIN ";
    let read = |block| T::from_pem_slice(format!("{BEGIN}{block}").as_bytes()).ok();
    String::from_utf8_lossy(pem).split(BEGIN).skip(1).filter_map(read).collect()
}

#[derive(Debug)]
enum Trust {
    Anyone,
    Listed(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>),
    /// A machine that has no authorities can still speak plain HTTP.
    System(Result<rustls_platform_verifier::Verifier, Error>),
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match &self.trust {
            Trust::Anyone => Ok(ServerCertVerified::assertion()),
            Trust::System(system) => {
                system.as_ref().map_err(Clone::clone)?.verify_server_cert(leaf, intermediates, name, ocsp, now)
            }
            Trust::Listed(chains, listed) => match chains.verify_server_cert(leaf, intermediates, name, ocsp, now) {
                // A server's own certificate may stand as its authority. Its dates are checked
                // before either of these errors can arise.
                Err(Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::Other(_)))
                    if listed.contains(leaf) =>
                {
                    verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                    Ok(ServerCertVerified::assertion())
                }
                verdict => verdict,
            },
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trust {
            Trust::Anyone => Ok(HandshakeSignatureValid::assertion()),
            _ => verify_tls12_signature(message, leaf, signed, &self.provider.signature_verification_algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trust {
            Trust::Anyone => Ok(HandshakeSignatureValid::assertion()),
            _ => verify_tls13_signature(message, leaf, signed, &self.provider.signature_verification_algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

    use super::*;

    fn self_signed(last_year: i32) -> CertificateDer<'static> {
        let mut params = CertificateParams::new(["api.example.com".to_owned()]).unwrap();
        (params.is_ca, params.not_after) = (IsCa::Ca(BasicConstraints::Unconstrained), date_time_ymd(last_year, 1, 1));
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone()
    }

    fn trusts(authority: &CertificateDer<'static>, leaf: &CertificateDer, name: &'static str) -> bool {
        let (provider, mut roots) = (Arc::new(aws_lc_rs::default_provider()), RootCertStore::empty());
        roots.add(authority.clone()).unwrap();
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
        let verifier = Verifier { trust: Trust::Listed(chains, vec![authority.clone()]), provider };
        verifier.verify_server_cert(leaf, &[], &name.try_into().unwrap(), &[], UnixTime::now()).is_ok()
    }

    #[test]
    fn a_server_may_be_its_own_authority_but_only_under_its_name_and_within_its_dates() {
        let (own, expired) = (self_signed(4000), self_signed(2001));
        assert!(trusts(&own, &own, "api.example.com"));
        assert!(!trusts(&own, &own, "other.example.com"));
        assert!(!trusts(&own, &self_signed(4000), "api.example.com"));
        assert!(!trusts(&expired, &expired, "api.example.com"));
    }
}
