//! One app or Service of a session, as it is shown to the user.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::resource::{Hostname, Scheme, Slug, Tunnel};

/// A public name, as it was asked for.
#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    Slug(Slug),
    Hostname(Hostname),
}

impl Name {
    pub fn under(&self, base: &Hostname) -> Hostname {
        match self {
            Self::Slug(slug) => slug.under(base),
            Self::Hostname(hostname) => hostname.clone(),
        }
    }

    /// The hostname that it is in a Tunnel's status, if it is there.
    pub fn at(&self, tunnel: &Tunnel) -> Option<Hostname> {
        let status = tunnel.state();
        let is_it = |name: &&Hostname| match (self, &status.base_domain) {
            (Self::Slug(slug), None) => name.first_label() == slug.as_str(),
            (Self::Slug(slug), Some(base)) => **name == slug.under(base),
            (Self::Hostname(hostname), _) => *name == hostname,
        };
        status.hostnames.iter().map(|hostname| &hostname.name).find(is_it).cloned()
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

pub struct Forward {
    pub name: Arc<str>,
    pub site: Name,
    /// Empty for the root.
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
    /// What ngrok calls a tunnel that no file names.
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

    /// What a visitor runs, where a browser will not do.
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

    /// Where it should listen, to follow "on".
    pub fn place(&self) -> String {
        match self.port {
            Some(port) if self.target.contains("://localhost") => format!("port {port}"),
            _ => self.target.clone(),
        }
    }
}
