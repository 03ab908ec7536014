//! Where a cluster's API server is, and the way to it.

use anyhow::{Context, Result, ensure};
use kube::config::Cluster;
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use url::Url;

use super::{file::Source, load::Located, proxy};

pub struct Server {
    /// What goes before a request's path.
    pub address: String,
    pub is_tls: bool,
    /// A username and password that were written into the address.
    pub login: Option<(String, String)>,
    pub proxy: Option<Url>,
    /// The name to ask for and to verify, in place of the address's.
    pub name: Option<ServerName<'static>>,
    pub authority: Option<Source>,
    pub is_insecure: bool,
}

impl Server {
    pub fn new(Located { fields: cluster, file }: &Located<Cluster>) -> Result<Self> {
        let server = cluster.server.as_deref().unwrap_or_default();
        // kubectl takes a bare host for plain HTTP, even beside a certificate authority.
        let scheme = if server.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{server}")).context("the cluster's server is not a URL")?;
        ensure!(matches!(url.scheme(), "http" | "https"), "the cluster's server is not an http or https URL");
        let prefix: String =
            url.path().split('/').filter(|part| !part.is_empty()).flat_map(|part| ["/", part]).collect();

        let proxy = match &cluster.proxy_url {
            None => proxy::from_environment(&url),
            Some(given) => Some(proxy::parse(given).context("cannot use proxy-url")?),
        };
        let name = cluster.tls_server_name.as_ref().map(|name| name.trim_matches(['[', ']']).to_owned());
        let (path, data) = (cluster.certificate_authority.as_deref(), cluster.certificate_authority_data.as_deref());
        let authority = Source::either("certificate-authority", file, path, data)?;
        let is_tls = url.scheme() == "https";
        let is_insecure = cluster.insecure_skip_tls_verify.unwrap_or_default();
        ensure!(
            !(is_tls && is_insecure && authority.is_some()),
            "insecure-skip-tls-verify and a certificate authority are both set: remove one"
        );
        Ok(Self {
            address: url.origin().ascii_serialization() + &prefix,
            is_tls,
            login: login(&url),
            proxy,
            name: name.map(ServerName::try_from).transpose().context("cannot use tls-server-name")?,
            authority: authority.filter(|_| is_tls),
            is_insecure,
        })
    }
}

pub fn login(url: &Url) -> Option<(String, String)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let is_given = !url.username().is_empty() || url.password().is_some();
    is_given.then(|| (decode(url.username()), decode(url.password().unwrap_or_default())))
}
