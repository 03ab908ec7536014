//! The images that the node can run, and the programs behind them.

use std::{net::Ipv4Addr, path::PathBuf};

use crate::{fixed, layout::Layout};

/// The version in `tools/go.mod`. A pod that asks for another would test something else.
const CLOUDFLARED_TAG: &str = "2026.10.2";
/// Where a pod finds the authority that signed the edge's certificate.
pub const EDGE_CA: &str = "/etc/sandbox-ca.crt";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Image {
    Operator,
    /// The operator of an earlier release.
    Released,
    Cloudflared,
    Whoami,
}

impl Image {
    pub fn find(reference: &str) -> Option<Self> {
        let tagged = reference.split('@').next()?;
        let (name, tag) = tagged.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((tagged, "latest"));
        if name.ends_with("cloudflare/cloudflared") {
            (tag == CLOUDFLARED_TAG).then_some(Self::Cloudflared)
        } else if name.ends_with("traefik/whoami") {
            Some(Self::Whoami)
        } else {
            name.contains("tunnel-operator").then_some(if tag == fixed::RELEASED_TAG {
                Self::Released
            } else {
                Self::Operator
            })
        }
    }

    /// The file outside the pod.
    pub fn executable(self, layout: &Layout) -> PathBuf {
        match self {
            Self::Operator => layout.bin().join("tunnel-operator"),
            Self::Released => layout.release().join("tunnel-operator"),
            Self::Cloudflared => layout.tools().join("cloudflared"),
            Self::Whoami => layout.bin().join("sandbox"),
        }
    }

    /// The program's name in the pod, and the arguments that it always gets.
    pub fn entrypoint(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Operator | Self::Released => ("tunnel-operator", &[]),
            Self::Cloudflared => ("cloudflared", &["--no-autoupdate"]),
            Self::Whoami => ("whoami", &["whoami"]),
        }
    }

    /// What the program needs in order to run here. The pod's own variables come after these.
    pub fn variables(self, address: Ipv4Addr) -> Vec<(&'static str, String)> {
        match self {
            // Pods share one network, so none may listen on all addresses.
            Self::Operator | Self::Released | Self::Whoami => vec![("HOST", address.to_string())],
            Self::Cloudflared => edge_variables(EDGE_CA).into(),
        }
    }
}

/// Leads a cloudflared to the simulated edge, and has it trust the server of Access keys.
pub fn edge_variables(ca: &str) -> [(&'static str, String); 5] {
    [
        ("TUNNEL_EDGE", fixed::EDGE_FOR_CONNECTORS.to_string()),
        ("TUNNEL_CACERT", ca.into()),
        ("SSL_CERT_FILE", ca.into()),
        ("TUNNEL_TRANSPORT_PROTOCOL", "http2".into()),
        ("TUNNEL_NO_PRECHECKS", "true".into()),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_pinned_cloudflared_exists() {
        assert!(Image::find("docker.io/cloudflare/cloudflared:2026.10.2@sha256:00") == Some(Image::Cloudflared));
        assert!(Image::find("cloudflare/cloudflared").is_none());
        assert!(Image::find("localhost:5000/tunnel-operator") == Some(Image::Operator));
    }
}
