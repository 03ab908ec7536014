//! One app or Service of a session, as it is shown to the user.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::resource::{Hostname, Scheme, Slug, Tunnel};

/// A public name, as the user gave it.
#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    Slug(Slug),
    Hostname(Hostname),
}

impl Name {
    /// The full hostname, given the operator's base domain.
    pub fn under(&self, base: &Hostname) -> Hostname {
        match self {
            Self::Slug(slug) => slug.under(base),
            Self::Hostname(hostname) => hostname.clone(),
        }
    }

    /// The hostname in `tunnel`'s status that this name stands for, if any.
    pub fn at(&self, tunnel: &Tunnel) -> Option<Hostname> {
        let status = tunnel.status_or_empty();
        let is_match = |name: &&Hostname| match (self, &status.base_domain) {
            (Self::Slug(slug), None) => name.first_label() == slug.as_str(),
            (Self::Slug(slug), Some(base)) => **name == slug.under(base),
            (Self::Hostname(hostname), _) => *name == hostname,
        };
        status.hostnames.iter().map(|hostname| &hostname.name).find(is_match).cloned()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Slug(slug) => slug.as_str(),
            Self::Hostname(hostname) => hostname.as_str(),
        })
    }
}

/// One public URL and the target behind it.
pub struct Forward {
    /// The app's name in tunnels.yaml, or [`Self::UNNAMED`].
    pub name: Arc<str>,
    /// The slug or hostname of the URL.
    pub site: Name,
    /// The path prefix, which is empty for the root.
    pub path: String,
    /// Where requests end up.
    pub target: String,
    pub scheme: Scheme,
    pub port: Option<u16>,
    /// What the proxy asks of a visitor.
    pub protection: Option<String>,
    pub is_down: AtomicBool,
}

impl Forward {
    /// The name of an app given on the command line. ngrok uses the same name.
    pub const UNNAMED: &str = "command_line";

    pub fn new(site: Name, target: String, scheme: Scheme) -> Self {
        let (name, path) = (Self::UNNAMED.into(), String::new());
        Self { name, site, path, target, scheme, port: None, protection: None, is_down: false.into() }
    }

    #[cfg(test)]
    pub fn fixture() -> Self {
        Self::new(Name::Slug(Slug::random()), "http://localhost:3000".into(), Scheme::Http)
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub fn url(&self, tunnel: &Tunnel) -> Option<String> {
        Some(self.scheme.url(&self.site.at(tunnel)?, &self.path))
    }

    /// The command that a visitor runs to reach a tcp or ssh target.
    pub fn command(&self, tunnel: &Tunnel) -> Option<String> {
        let hostname = self.site.at(tunnel)?;
        match self.scheme {
            Scheme::Http | Scheme::Https => None,
            Scheme::Ssh => Some(format!("ssh -o ProxyCommand='cloudflared access ssh --hostname %h' USER@{hostname}")),
            Scheme::Tcp => {
                // Only root may listen on a low port.
                let port = self.port.map_or(10_000, |port| if port < 1024 { port + 10_000 } else { port });
                Some(format!("cloudflared access tcp --hostname {hostname} --url localhost:{port}"))
            }
        }
    }

    /// Where the app should listen, as in "Nothing listens on port 3000".
    pub fn place(&self) -> String {
        match self.port {
            Some(port) if self.target.contains("://localhost") => format!("port {port}"),
            _ => self.target.clone(),
        }
    }
}
