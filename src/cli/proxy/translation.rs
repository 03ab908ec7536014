//! Shows an app its own name in place of the public one, and visitors the reverse.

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

/// An app's two names.
pub struct Alias<'a> {
    /// A host, with any port.
    pub public: String,
    pub scheme: &'static str,
    pub own: &'a str,
}

/// The tunnel's own names, for one request. The first is that of the app which gets it. No other
/// name is ever changed: a foreign Origin must reach the app, or its check for forged requests is void.
pub struct Translation<'a> {
    aliases: Vec<Alias<'a>>,
    /// The visitor's.
    scheme: &'static str,
}

impl<'a> Translation<'a> {
    pub fn new(aliases: Vec<Alias<'a>>, request: &HeaderMap) -> Self {
        Self {
            aliases,
            scheme: if request.get(FORWARDED_PROTO).is_some_and(|it| it == "http") { "http" } else { "https" },
        }
    }

    pub fn inwards(&self, request: &mut Parts) {
        let is_checked = !request.method.is_safe() || is_upgrade(&request.headers);
        let (headers, Some(app)) = (&mut request.headers, self.aliases.first()) else { return };
        let Ok(own) = HeaderValue::try_from(app.own) else { return };
        let origin = headers.get(ORIGIN).cloned();
        for name in [ORIGIN, REFERER] {
            change(headers, name, |url| {
                let (authority, rest) = split_authority(url.strip_prefix(self.scheme)?.strip_prefix("://")?);
                let alias = self.aliases.iter().find(|it| it.public.eq_ignore_ascii_case(authority))?;
                Some(format!("{}://{}{rest}", alias.scheme, alias.own))
            });
        }
        // The public name moves to X-Forwarded-Host, where frameworks look when they build links.
        if let Some(public) = headers.insert(HOST, own.clone()) {
            headers.insert("x-original-host", public.clone());
            headers.insert(FORWARDED_HOST, public);
        }
        // But Rails and Next.js compare Origin with these two, and would take the request for forged.
        if is_checked && origin.as_ref() != headers.get(ORIGIN) {
            headers.insert(FORWARDED_HOST, own);
            headers.insert(FORWARDED_PROTO, HeaderValue::from_static(app.scheme));
        }
    }

    pub fn outwards(&self, response: &mut HeaderMap) {
        for name in [LOCATION, CONTENT_LOCATION, ACCESS_CONTROL_ALLOW_ORIGIN] {
            change(response, name, |url| {
                let (scheme, after) =
                    url.split_once("//").filter(|(it, _)| ["", "http:", "https:"].contains(&&*it.to_lowercase()))?;
                let (authority, rest) = split_authority(after);
                let usual = |scheme: &str| if scheme.to_lowercase().starts_with("https") { "443" } else { "80" };
                let is_meant = |alias: &&Alias| {
                    let ((host, port), (own, own_port)) = (host_and_port(authority), host_and_port(alias.own));
                    let ports = [port.unwrap_or(usual(scheme)), own_port.unwrap_or(usual(alias.scheme))];
                    // An app that heeds X-Forwarded-Proto writes https before its own Host.
                    authority.eq_ignore_ascii_case(alias.own) || (is_same_host(host, own) && ports[0] == ports[1])
                };
                Some(format!("{}://{}{rest}", self.scheme, self.aliases.iter().find(is_meant)?.public))
            });
        }
        let Some(app) = self.aliases.first() else { return };
        change(response, SET_COOKIE, |cookie| {
            let is_own = |attribute: &str| {
                let (name, domain) = attribute.split_once('=').unwrap_or_default();
                name.trim().eq_ignore_ascii_case("domain")
                    && is_same_host(host_and_port(domain.trim().trim_start_matches('.')).0, host_and_port(app.own).0)
            };
            let (pair, attributes) = cookie.split_once(';')?;
            let public = format!(" Domain={}", host_and_port(&app.public).0);
            let attributes = attributes.split(';').map(|it| if is_own(it) { &public } else { it });
            Some([pair].into_iter().chain(attributes).collect::<Vec<&str>>().join(";"))
        });
    }
}

fn change(headers: &mut HeaderMap, name: HeaderName, translate: impl Fn(&str) -> Option<String>) {
    let Entry::Occupied(mut all) = headers.entry(name) else { return };
    for value in all.iter_mut() {
        if let Some(new) = str::from_utf8(value.as_bytes()).ok().and_then(&translate).and_then(|it| it.try_into().ok())
        {
            *value = new;
        }
    }
}

fn is_same_host(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || [a, b].iter().all(|host| LOOPBACK.iter().any(|it| it.eq_ignore_ascii_case(host)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translation() -> Translation<'static> {
        let alias = |public: &str, own: &'static str| Alias { public: public.into(), scheme: "http", own };
        Translation::new(
            vec![alias("api.example.com", "localhost:8000"), alias("web.example.com", "localhost:5173")],
            &HeaderMap::new(),
        )
    }

    #[test]
    fn only_the_tunnels_own_names_are_translated_for_the_app() {
        let seen = |name: HeaderName, value: &str| {
            let mut request = http::Request::post("/").header(&name, value).body(()).unwrap().into_parts().0;
            translation().inwards(&mut request);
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
            translation().outwards(&mut response);
            response[name].to_str().unwrap().to_owned()
        };
        for own in [
            "http://localhost:8000/a?b",
            "https://localhost:8000/a?b",
            "http://127.0.0.1:8000/a?b",
            "//localhost:8000/a?b",
        ] {
            assert_eq!(seen(LOCATION, own), "https://api.example.com/a?b");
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
