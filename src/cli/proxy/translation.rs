//! Translates hosts in headers. The app sees its private host, such as `localhost:3000`, and visitors
//! see the public hostname.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_LOCATION, Entry, HOST, LOCATION, ORIGIN, REFERER, SET_COOKIE},
    request::Parts,
};

use crate::{
    cli::target::{host_and_port, split_authority},
    forward::headers::is_upgrade,
};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// All of these mean this machine.
const LOOPBACK: [&str; 4] = ["localhost", "127.0.0.1", "[::1]", "0.0.0.0"];

/// An app's public host and its private one.
pub struct Alias<'a> {
    /// The host that visitors use, with a port if it has one.
    pub public: String,
    /// The scheme that the app speaks.
    pub scheme: &'static str,
    /// The host that the app expects.
    pub private: &'a str,
}

/// The hosts to translate for one request and its response.
///
/// Only the tunnel's own hosts are changed. A foreign Origin must reach the app as it is, or the app's
/// CSRF check would be defeated.
pub struct Translation<'a> {
    /// The first is that of the app which gets the request.
    aliases: Vec<Alias<'a>>,
    /// The scheme that the visitor used.
    scheme: &'static str,
}

impl<'a> Translation<'a> {
    pub fn new(aliases: Vec<Alias<'a>>, request: &HeaderMap) -> Self {
        Self {
            aliases,
            scheme: if request.get(FORWARDED_PROTO).is_some_and(|proto| proto == "http") { "http" } else { "https" },
        }
    }

    pub fn rewrite_request(&self, request: &mut Parts) {
        let is_csrf_checked = !request.method.is_safe() || is_upgrade(&request.headers);
        let headers = &mut request.headers;
        let Some(app) = self.aliases.first() else { return };
        let Ok(private) = HeaderValue::try_from(app.private) else { return };
        let origin = headers.get(ORIGIN).cloned();
        for name in [ORIGIN, REFERER] {
            rewrite_header(headers, name, |url| {
                let (authority, rest) = split_authority(url.strip_prefix(self.scheme)?.strip_prefix("://")?);
                let alias = self.aliases.iter().find(|alias| alias.public.eq_ignore_ascii_case(authority))?;
                Some(format!("{}://{}{rest}", alias.scheme, alias.private))
            });
        }
        // The public name moves to X-Forwarded-Host, where frameworks look when they build links.
        if let Some(public) = headers.insert(HOST, private.clone()) {
            headers.insert("x-original-host", public.clone());
            headers.insert(FORWARDED_HOST, public);
        }
        // Rails and Next.js compare Origin with these two headers, so they must follow a translated Origin.
        if is_csrf_checked && origin.as_ref() != headers.get(ORIGIN) {
            headers.insert(FORWARDED_HOST, private);
            headers.insert(FORWARDED_PROTO, HeaderValue::from_static(app.scheme));
        }
    }

    pub fn rewrite_response(&self, response: &mut HeaderMap) {
        for name in [LOCATION, CONTENT_LOCATION, ACCESS_CONTROL_ALLOW_ORIGIN] {
            rewrite_header(response, name, |url| self.public_url(url));
        }
        if let Some(app) = self.aliases.first() {
            rewrite_header(response, SET_COOKIE, |cookie| app.public_cookie(cookie));
        }
    }

    /// None unless `url` leads to the private host of one of the apps.
    fn public_url(&self, url: &str) -> Option<String> {
        let (scheme, after_scheme) = url.split_once("//")?;
        let scheme = scheme.to_lowercase();
        if !["", "http:", "https:"].contains(&scheme.as_str()) {
            return None;
        }
        let (authority, rest) = split_authority(after_scheme);
        let alias = self.aliases.iter().find(|alias| alias.is_private_authority(&scheme, authority))?;
        Some(format!("{}://{}{rest}", self.scheme, alias.public))
    }
}

impl Alias<'_> {
    /// `scheme` is in lower case, and gives the port if `authority` has none.
    fn is_private_authority(&self, scheme: &str, authority: &str) -> bool {
        // The scheme is ignored here: an app that heeds X-Forwarded-Proto writes https before its private host.
        if authority.eq_ignore_ascii_case(self.private) {
            return true;
        }
        let default_port = |scheme: &str| if scheme.starts_with("https") { "443" } else { "80" };
        let (host, port) = host_and_port(authority);
        let (private_host, private_port) = host_and_port(self.private);
        is_same_host(host, private_host)
            && port.unwrap_or(default_port(scheme)) == private_port.unwrap_or(default_port(self.scheme))
    }

    /// Replaces a Domain attribute that names the private host. None if the cookie has no attributes.
    fn public_cookie(&self, cookie: &str) -> Option<String> {
        let is_private_domain = |attribute: &str| {
            let (name, domain) = attribute.split_once('=').unwrap_or_default();
            name.trim().eq_ignore_ascii_case("domain")
                && is_same_host(host_and_port(domain.trim().trim_start_matches('.')).0, host_and_port(self.private).0)
        };
        let (name_and_value, attributes) = cookie.split_once(';')?;
        let public_domain = format!(" Domain={}", host_and_port(&self.public).0);
        let mut parts = vec![name_and_value];
        for attribute in attributes.split(';') {
            parts.push(if is_private_domain(attribute) { &public_domain } else { attribute });
        }
        Some(parts.join(";"))
    }
}

/// Replaces each value of the header for which `translate` gives a new one.
fn rewrite_header(headers: &mut HeaderMap, name: HeaderName, translate: impl Fn(&str) -> Option<String>) {
    let Entry::Occupied(mut values) = headers.entry(name) else { return };
    for value in values.iter_mut() {
        if let Ok(text) = str::from_utf8(value.as_bytes())
            && let Some(translated) = translate(text)
            && let Ok(translated) = HeaderValue::try_from(translated)
        {
            *value = translated;
        }
    }
}

fn is_same_host(a: &str, b: &str) -> bool {
    let is_loopback = |host: &str| LOOPBACK.iter().any(|name| name.eq_ignore_ascii_case(host));
    a.eq_ignore_ascii_case(b) || (is_loopback(a) && is_loopback(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translation() -> Translation<'static> {
        let alias = |public: &str, private: &'static str| Alias { public: public.into(), scheme: "http", private };
        Translation::new(
            vec![alias("api.example.com", "localhost:8000"), alias("web.example.com", "localhost:5173")],
            &HeaderMap::new(),
        )
    }

    #[test]
    fn only_the_tunnels_own_names_are_translated_for_the_app() {
        let seen = |name: HeaderName, value: &str| {
            let mut request = http::Request::post("/").header(&name, value).body(()).unwrap().into_parts().0;
            translation().rewrite_request(&mut request);
            request.headers[name].to_str().unwrap().to_owned()
        };
        assert_eq!(seen(ORIGIN, "https://API.example.com"), "http://localhost:8000");
        assert_eq!(seen(ORIGIN, "https://web.example.com"), "http://localhost:5173");
        assert_eq!(seen(REFERER, "https://api.example.com/a?b"), "http://localhost:8000/a?b");
        for foreign in [
            "null",
            "https://api.example.com.evil.test",
            "https://api.example.com@evil.test",
            "https://api.example.com:8443",
            "http://api.example.com",
            "https://evil.test/https://api.example.com",
        ] {
            assert_eq!([seen(ORIGIN, foreign), seen(REFERER, foreign)], [foreign; 2]);
        }
    }

    #[test]
    fn only_the_apps_own_names_are_translated_for_the_visitor() {
        let seen = |name: HeaderName, value: &str| {
            let mut response = HeaderMap::from_iter([(name.clone(), value.parse().unwrap())]);
            translation().rewrite_response(&mut response);
            response[name].to_str().unwrap().to_owned()
        };
        for private in [
            "http://localhost:8000/a?b",
            "https://localhost:8000/a?b",
            "http://127.0.0.1:8000/a?b",
            "//localhost:8000/a?b",
        ] {
            assert_eq!(seen(LOCATION, private), "https://api.example.com/a?b");
        }
        assert_eq!(seen(ACCESS_CONTROL_ALLOW_ORIGIN, "http://localhost:5173"), "https://web.example.com");
        for other in [
            "/a",
            "http://localhost:80001/",
            "http://localhost/",
            "/go?to=//localhost:8000",
            "https://sso.test/?next=http://localhost:8000",
        ] {
            assert_eq!(seen(LOCATION, other), other);
        }
        assert_eq!(
            seen(SET_COOKIE, "domain=localhost; DOMAIN=.localhost; Path=/"),
            "domain=localhost; Domain=api.example.com; Path=/"
        );
        assert_eq!(seen(SET_COOKIE, "a=b; Domain=example.org"), "a=b; Domain=example.org");
    }
}
