//! A URL that the router is to call: that of an authentication service, or of a mirror.

use http::uri::Authority;

use super::values;
use crate::{
    resource::{Hostname, ServicePort, is_label},
    routing::model::{Backend, Key, Transport},
    table::{Piece, Template},
};

/// nginx's variables for the host that the visitor has asked for.
const OWN_HOST: [&str; 4] = ["$host", "${host}", "$http_host", "$best_http_host"];

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub place: Place,
    /// The host as written, without its port.
    pub host: Template,
    /// The path and the query.
    pub target: Template,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// The host that the visitor has asked for.
    OwnHost,
    /// A Service, or a host on the internet.
    Backend(Box<Backend>),
}

impl Url {
    /// `namespace` is that of the object that has the URL.
    pub fn read(text: &str, namespace: &str) -> Result<Self, String> {
        let (is_https, rest) = match text.split_once("://") {
            Some(("http", rest)) => (false, rest),
            Some(("https", rest)) => (true, rest),
            _ => return Err(format!("{text:?} does not begin with https:// or http://")),
        };
        let own_host =
            OWN_HOST.iter().find_map(|variable| rest.strip_prefix(variable).filter(|it| it.starts_with('/')));
        if let Some(target) = own_host {
            return Ok(Self { place: Place::OwnHost, host: Template(vec![Piece::Host]), target: target_of(target)? });
        }
        let (authority, target) = rest.split_at(rest.find(['/', '?', '$']).unwrap_or(rest.len()));
        let (host, port) = host_and_port(authority).ok_or_else(|| {
            format!("{text:?} has no host that is served; the name of a Service, a name on the internet and $host are")
        })?;
        let port = port.unwrap_or(if is_https { 443 } else { 80 });
        let backend = match service_of(&host, is_https, namespace) {
            Some(service) => Backend {
                // The router would otherwise need the right to read another namespace's endpoints.
                uses_service_address: *service.namespace != *namespace,
                service,
                transport: Transport::Fixed { tls: is_https.then(Box::default), is_http2: false },
                ..Backend::default()
            },
            // Only a certificate shows that the name does not lead to another namespace's pod.
            None if is_https => Backend {
                transport: Transport::External(host.parse::<Hostname>().map_err(|error| error.to_string())?),
                ..Backend::default()
            },
            None => return Err(format!("{host} is no Service, and a host on the internet needs https://")),
        };
        let backend = Backend { port: Some(ServicePort::Number(port)), ..backend };
        Ok(Self { place: Place::Backend(backend.into()), host: Template::text(&host), target: target_of(target)? })
    }

    /// The path, as far as it is the same for every request.
    pub fn fixed_path(&self) -> &str {
        match self.target.0.first() {
            Some(Piece::Text(text)) => text.split('?').next().unwrap_or_default(),
            _ => "",
        }
    }
}

/// None for an IP address, which could be that of any pod.
fn host_and_port(text: &str) -> Option<(String, Option<u16>)> {
    let authority: Authority = text.parse().ok().filter(|_| !text.contains('@'))?;
    let host = authority.host().trim_end_matches('.').to_ascii_lowercase();
    let is_a_name = host.split('.').all(is_label) && host.rsplit('.').next()?.starts_with(char::is_alphabetic);
    let port = authority.port_u16().filter(|&port| port > 0);
    (is_a_name && port.is_some() == text.contains(':')).then_some((host, port))
}

/// With https, a name of two labels may as well be a domain on the internet.
fn service_of(host: &str, is_https: bool, own_namespace: &str) -> Option<Key> {
    match host.split('.').collect::<Vec<&str>>()[..] {
        [name] => Some(Key::new(own_namespace, name)),
        [name, namespace] if !is_https || namespace == own_namespace => Some(Key::new(namespace, name)),
        [name, namespace, "svc", ..] => Some(Key::new(namespace, name)),
        _ => None,
    }
}

fn target_of(text: &str) -> Result<Template, String> {
    let Template(mut pieces) = values::template(text)?;
    match pieces.first() {
        Some(Piece::Text(start)) if start.starts_with('/') => {}
        Some(Piece::Path) => {}
        Some(Piece::Text(_)) | None => pieces.insert(0, Piece::Text("/".into())),
        Some(_) => return Err("a variable cannot be a part of its host".into()),
    }
    Ok(Template(pieces))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn called(text: &str) -> Result<String, String> {
        let url = Url::read(text, "shop")?;
        Ok(match &url.place {
            Place::OwnHost => format!("own host {}", url.fixed_path()),
            Place::Backend(to) => format!("{}:{} {}", to.host(), to.port.as_ref().unwrap(), url.fixed_path()),
        })
    }

    #[test]
    fn a_url_leads_to_a_service_to_the_visitors_host_or_to_the_internet() {
        for (text, expected) in [
            ("http://sso", "sso.shop.svc:80 /"),
            ("http://sso.auth:9091/api/verify?rd=x", "sso.auth.svc:9091 /api/verify"),
            ("https://sso.shop/check", "sso.shop.svc:443 /check"),
            ("http://SSO.auth.svc.cluster.local./oauth2/auth", "sso.auth.svc:80 /oauth2/auth"),
            ("https://$host/oauth2/auth", "own host /oauth2/auth"),
            ("https://example.net$request_uri", "example.net:443 "),
            ("http://localhost:2000/", "localhost.shop.svc:2000 /"),
        ] {
            assert_eq!(called(text), Ok(expected.into()));
        }
    }

    #[test]
    fn a_url_that_could_lead_anywhere_is_refused() {
        for text in [
            "sso.auth/check",
            "http://sso.example.net/",
            "http://10.0.0.1/",
            "https://169.254.1.1/",
            "http://[::1]/",
            "http://2130706433/",
            "https://a@sso.example.net/",
            "https://sso.example.net:x/",
            "https://$host.example.net/",
            "https://sso.$host/",
            "https://sso.example.net$args",
            "https://$http_x_target/",
            "https://sso.example.net/$http_x_path",
        ] {
            assert!(called(text).is_err(), "{text}: {:?}", called(text));
        }
    }
}
