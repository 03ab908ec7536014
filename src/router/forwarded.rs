//! The headers in which ingress-nginx describes a visitor. Apps trust them, since nginx replaced what a visitor sent.

use http::{HeaderMap, HeaderName, HeaderValue, header::HOST};

use super::visit::Visit;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// The starts of the names that only a proxy should set.
const PROXY_HEADERS: [&str; 7] =
    ["cf-", "true-client-ip", "x-forwarded-", "x-original-", "x-real-ip", "x-request-id", "x-scheme"];

pub fn set(visit: &Visit, headers: &mut HeaderMap) {
    remove_where(headers, |name| {
        let is_disguised = name.bytes().any(|byte| byte != as_app_reads(byte));
        is_disguised && PROXY_HEADERS.iter().any(|start| name.get(..start.len()).is_some_and(|it| reads_as(it, start)))
    });
    let address = visit.address.and_then(|address| HeaderValue::try_from(address.to_canonical().to_string()).ok());
    let scheme = Some(HeaderValue::from_static(visit.scheme()));
    let values = [
        ("forwarded", None),
        // CGI turns this header into HTTP_PROXY.
        ("proxy", None),
        ("x-forwarded-prefix", None),
        ("x-original-forwarded-for", headers.get("x-forwarded-for").cloned()),
        ("x-original-forwarded-host", headers.get("x-forwarded-host").cloned()),
        ("x-real-ip", address.clone()),
        ("x-forwarded-for", address),
        ("x-forwarded-host", headers.get(HOST).cloned()),
        ("x-forwarded-port", Some(visit.port.into())),
        ("x-forwarded-scheme", scheme.clone()),
        ("x-scheme", scheme),
    ];
    for (name, value) in values {
        match value {
            Some(value) => headers.insert(name, value),
            None => headers.remove(name),
        };
    }
    if !headers.contains_key(REQUEST_ID) {
        let id = HeaderValue::try_from(format!("{:032x}", rand::random::<u128>()));
        headers.extend(id.map(|id| (REQUEST_ID, id)));
    }
}

/// Removes a header, and each header that an app could take for it.
pub fn remove_with_lookalikes(headers: &mut HeaderMap, name: &HeaderName) {
    remove_where(headers, |other| reads_as(other, name.as_str()));
}

pub fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let unwanted: Vec<HeaderName> = headers.keys().filter(|name| is_unwanted(name.as_str())).cloned().collect();
    for name in unwanted {
        headers.remove(name);
    }
}

fn reads_as(name: &str, other: &str) -> bool {
    name.bytes().map(as_app_reads).eq(other.bytes().map(as_app_reads))
}

/// CGI, WSGI and PHP give `X_Real.IP` the same variable as `X-Real-IP`.
fn as_app_reads(byte: u8) -> u8 {
    if byte.is_ascii_alphanumeric() { byte } else { b'-' }
}
