//! The headers that describe one connection, and not the message.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, Entry, TE, TRANSFER_ENCODING, UPGRADE},
};

/// A switch to HTTP/2 does not count: the requests that followed it would pass unseen.
pub fn is_upgrade(headers: &HeaderMap) -> bool {
    let names_http2 = |to: &HeaderValue| to.to_str().is_ok_and(|to| to.to_ascii_lowercase().contains("h2"));
    headers.contains_key(UPGRADE) && !headers.get_all(UPGRADE).iter().any(names_http2)
}

pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(super) fn prepare_request(headers: &mut HeaderMap) {
    let takes_trailers = headers.get_all(TE).iter().any(|value| value == "trailers");
    strip(headers, is_upgrade(headers));
    match takes_trailers {
        true => headers.insert(TE, HeaderValue::from_static("trailers")),
        false => headers.remove(TE),
    };
}

/// Transfer-Encoding stays, because hyper frames the next hop by it.
pub fn strip(headers: &mut HeaderMap, upgrading: bool) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    if let Entry::Occupied(connection) = headers.entry(CONNECTION) {
        let lists: Vec<HeaderValue> = connection.remove_entry_mult().1.collect();
        let names = lists.iter().filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(',')).map(str::trim);
        let frames = |name: &&str| [UPGRADE, TRANSFER_ENCODING].iter().any(|it| name.eq_ignore_ascii_case(it.as_str()));
        for name in names.filter(|name| !frames(name)) {
            headers.remove(name);
        }
    }
    match upgrading {
        true => headers.insert(CONNECTION, HeaderValue::from_static("Upgrade")),
        false => headers.remove(UPGRADE),
    };
}

/// Cloudflare would keep a script for two hours, and tell browsers to keep it for four. It leaves a
/// private response alone, so the browser still gets what the app said.
pub fn forbid_edge_caching(headers: &mut HeaderMap) {
    headers.insert(HeaderName::from_static("cloudflare-cdn-cache-control"), HeaderValue::from_static("no-store"));
    let lists = headers.get_all(CACHE_CONTROL).iter().filter_map(|list| list.to_str().ok());
    let directives: Vec<&str> = lists.flat_map(|list| list.split(',')).map(str::trim).collect();
    let value = match directives[..] {
        [] => "private, no-cache".into(),
        _ if directives.iter().any(|it| matches!(*it, "private" | "no-store")) => return,
        _ => ["private"]
            .into_iter()
            .chain(directives.into_iter().filter(|it| *it != "public"))
            .collect::<Vec<&str>>()
            .join(", "),
    };
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(CACHE_CONTROL, value);
    }
}
