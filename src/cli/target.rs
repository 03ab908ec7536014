//! Parses the target of a local tunnel: a port, an address, a URL, a Unix socket or a folder.

use std::{
    fmt,
    net::IpAddr,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;

use crate::resource::Scheme;

const FORMS: &str = "give a port (3000), HOST:PORT, a URL (https://localhost:8443), unix:SOCKET, a folder, or tcp PORT";

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// The host is in lower case, and an IPv6 address has no brackets.
    Address {
        scheme: Scheme,
        host: String,
        port: u16,
    },
    Socket(PathBuf),
    /// A canonical path, with no symbolic links.
    Folder(PathBuf),
}

impl Target {
    pub fn port(port: u16) -> Self {
        Self::Address { scheme: Scheme::Http, host: "localhost".into(), port }
    }

    /// `stated_protocol` is one given apart from `text`, as in `tcp 5432`. A path is relative to `base`.
    pub fn parse(text: &str, stated_protocol: Option<Scheme>, base: &Path) -> Result<Self> {
        let text = text.trim();
        let (prefix, rest) = text.split_once(':').unwrap_or(("", text));
        let prefix = prefix.to_lowercase();
        let target = match (prefix.as_str(), rest.strip_prefix("//")) {
            ("unix", path) if rest.parse::<u16>().is_err() => Self::Socket(base.join(path.unwrap_or(rest))),
            ("file", path) if rest.parse::<u16>().is_err() => {
                Self::on_disk(&percent_decode_str(path.unwrap_or(rest)).decode_utf8_lossy(), base)?
            }
            (word, Some(address)) => {
                let written = protocol(word).with_context(|| format!("{word}:// is not served: {FORMS}"))?;
                ensure!(
                    stated_protocol.is_none_or(|stated| stated.is_stream() == written.is_stream()),
                    "{text} is for another protocol"
                );
                Self::address(address, Some(written), true)?
            }
            _ if text.starts_with(['.', '/', '~']) => Self::on_disk(text, base)?,
            // A number is a port, even if a folder has that name.
            ("", _) if text.parse::<u64>().is_err() && !text.is_empty() && base.join(text).exists() => {
                Self::on_disk(text, base)?
            }
            _ => Self::address(text, stated_protocol, false)?,
        };
        ensure!(
            target.is_stream() || !stated_protocol.is_some_and(Scheme::is_stream),
            "tcp and ssh need a port, or HOST:PORT"
        );
        Ok(target)
    }

    fn address(text: &str, scheme: Option<Scheme>, is_url: bool) -> Result<Self> {
        let (authority, rest) = split_authority(text);
        let is_a_port = !authority.is_empty() && authority.bytes().all(|byte| byte.is_ascii_digit());
        let (host, port) = if is_a_port { ("", Some(authority)) } else { host_and_port(authority) };
        let host = match host.trim_start_matches('[').trim_end_matches(']').to_lowercase() {
            any if ["", "0.0.0.0", "::", "*"].contains(&any.as_str()) && port.is_some() => "localhost".into(),
            host => host,
        };
        let is_a_name = !host.is_empty()
            && host.len() <= 253
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let is_an_address = host.parse::<IpAddr>().is_ok();
        ensure!(
            !authority.contains('@'),
            "a target has no user or password: to ask visitors for one, use --basic-auth"
        );
        // A word alone is more likely a typo, or a folder that is not there.
        let is_clearly_an_address =
            port.is_some() || is_url || is_an_address || host == "localhost" || scheme == Some(Scheme::Ssh);
        ensure!(
            (is_a_name || is_an_address) && is_clearly_an_address,
            "{text:?} is no port, address or folder: {FORMS}"
        );
        let port = match (port, scheme) {
            (Some(port), _) => self::port(port)?,
            (None, Some(Scheme::Tcp)) => bail!("tcp needs a port, as in `kubectl tunnel tcp {host}:5432`"),
            (None, Some(Scheme::Ssh)) => 22,
            (None, Some(Scheme::Https)) => 443,
            (None, Some(Scheme::Http) | None) => 80,
        };
        let scheme = match (scheme, port) {
            (None | Some(Scheme::Http), 443) if !is_url => Scheme::Https,
            (Some(Scheme::Tcp), 22) => Scheme::Ssh,
            (scheme, _) => scheme.unwrap_or_default(),
        };
        let target = Self::Address { scheme, host, port };
        ensure!(
            matches!(rest, "" | "/"),
            "a tunnel serves all paths: use `kubectl tunnel up {target}`, and add {rest} to its URL"
        );
        Ok(target)
    }

    fn on_disk(text: &str, base: &Path) -> Result<Self> {
        let at_home = text.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
        let path = at_home
            .unwrap_or_else(|| base.join(text))
            .canonicalize()
            .with_context(|| format!("cannot serve {text}"))?;
        match path.metadata()?.file_type() {
            kind if kind.is_dir() => Ok(Self::Folder(path)),
            kind if kind.is_socket() => Ok(Self::Socket(path)),
            _ => bail!("{text} is a file: give a folder or a socket, or a tunnels.yaml with --file"),
        }
    }

    pub fn scheme(&self) -> Scheme {
        if let Self::Address { scheme, .. } = self { *scheme } else { Scheme::Http }
    }

    pub fn is_stream(&self) -> bool {
        self.scheme().is_stream()
    }

    pub fn port_number(&self) -> Option<u16> {
        if let Self::Address { port, .. } = self { Some(*port) } else { None }
    }

    /// The Host header that a browser on this machine would send to the target.
    pub fn authority(&self) -> String {
        let Self::Address { scheme, host, port } = self else { return "localhost".into() };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        if matches!((scheme, port), (Scheme::Http, 80) | (Scheme::Https, 443)) {
            host
        } else {
            format!("{host}:{port}")
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address { scheme, .. } => write!(f, "{}://{}", scheme.as_str(), self.authority()),
            Self::Socket(path) => write!(f, "unix:{}", path.display()),
            Self::Folder(path) => write!(f, "file://{}", path.display()),
        }
    }
}

/// Divides what follows a URL's `//` where its authority ends.
pub fn split_authority(text: &str) -> (&str, &str) {
    text.split_at(text.find(['/', '?', '#']).unwrap_or(text.len()))
}

/// Splits an authority at its port. An IPv6 address keeps its brackets.
pub fn host_and_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

pub fn protocol(word: &str) -> Option<Scheme> {
    [Scheme::Http, Scheme::Https, Scheme::Tcp, Scheme::Ssh]
        .into_iter()
        .find(|scheme| scheme.as_str().eq_ignore_ascii_case(word.trim()))
}

pub fn port(text: &str) -> Result<u16> {
    text.trim().parse().ok().filter(|&port| port > 0).ok_or_else(|| anyhow!("a port is a number from 1 to 65535"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(words: &str) -> Result<String> {
        let (stated_protocol, text) =
            words.split_once(' ').map_or((None, words), |(word, text)| (protocol(word), text));
        Ok(Target::parse(text, stated_protocol, Path::new(env!("CARGO_MANIFEST_DIR")))?.to_string())
    }

    #[test]
    fn each_form_means_what_it_looks_like() {
        let source = format!("file://{}/src", Path::new(env!("CARGO_MANIFEST_DIR")).canonicalize().unwrap().display());
        for (forms, meant) in [
            (
                &["3000", ":3000", "http 3000", "LocalHost:3000", "0.0.0.0:3000", "HTTP://localhost:3000/"][..],
                "http://localhost:3000",
            ),
            (&["https://localhost:8443", "https 8443", "http https://localhost:8443"], "https://localhost:8443"),
            (&["443", "https://localhost"], "https://localhost"),
            (&["[::1]:80", "http://[::1]"], "http://[::1]"),
            (&["my_app:8080"], "http://my_app:8080"),
            (&["tcp 5432", "TCP://localhost:5432"], "tcp://localhost:5432"),
            (&["tcp vm:22", "ssh vm", "ssh://vm"], "ssh://vm:22"),
            (&["unix:/run/a.sock", "unix:///run/a.sock"], "unix:/run/a.sock"),
            (&["src", "./src/", "http src", &source], &source),
        ] {
            forms.iter().for_each(|form| assert_eq!(read(form).unwrap(), meant, "{form}"));
        }
    }

    #[test]
    fn a_slip_is_answered_with_its_cause() {
        for (form, cause) in [
            ("70000", "from 1 to 65535"),
            ("dsit", "is no port, address or folder"),
            ("./dsit", "cannot serve ./dsit"),
            ("Cargo.toml", "is a file"),
            ("localhost:3000/admin", "`kubectl tunnel up http://localhost:3000`"),
            ("ftp://nas", "ftp:// is not served"),
            ("http://ada:secret@nas", "--basic-auth"),
            ("tcp localhost", "needs a port"),
            ("tcp src", "need a port"),
            ("tcp http://localhost:1", "another protocol"),
        ] {
            assert!(read(form).unwrap_err().to_string().contains(cause), "{form}: {:?}", read(form));
        }
    }
}
