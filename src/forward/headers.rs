//! The headers that a proxy must handle itself: hop-by-hop headers, and those that control Cloudflare's cache.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, Entry, TE, TRANSFER_ENCODING, UPGRADE},
};

/// Whether a message asks to switch protocols. A switch to HTTP/2 does not count, since later requests would then
/// bypass the proxy.
pub fn is_upgrade(headers: &HeaderMap) -> bool {
    let names_http2 =
        |protocols: &HeaderValue| protocols.to_str().is_ok_and(|text| text.to_ascii_lowercase().contains("h2"));
    headers.contains_key(UPGRADE) && !headers.get_all(UPGRADE).iter().any(names_http2)
}

pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// Removes a request's hop-by-hop headers, but keeps an upgrade and `TE: trailers`.
pub(super) fn prepare_request(headers: &mut HeaderMap) {
    let takes_trailers = headers.get_all(TE).iter().any(|value| value == "trailers");
    strip(headers, is_upgrade(headers));
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    } else {
        headers.remove(TE);
    }
}

/// Removes Connection and the headers that it names. Transfer-Encoding stays, because hyper frames the next hop by it.
pub fn strip(headers: &mut HeaderMap, upgrading: bool) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    if let Entry::Occupied(connection) = headers.entry(CONNECTION) {
        let lists: Vec<HeaderValue> = connection.remove_entry_mult().1.collect();
        let names = lists.iter().filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(',')).map(str::trim);
        for name in names {
            let is_kept = [UPGRADE, TRANSFER_ENCODING].iter().any(|kept| name.eq_ignore_ascii_case(kept.as_str()));
            if !is_kept {
                headers.remove(name);
            }
        }
    }
    if upgrading {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    } else {
        headers.remove(UPGRADE);
    }
}

/// Marks a response as private. By default Cloudflare caches a script for two hours, and tells browsers to cache it for
/// four. Cloudflare leaves a private response alone, so the browser still gets the app's own directives.
pub fn forbid_edge_caching(headers: &mut HeaderMap) {
    headers.insert(HeaderName::from_static("cloudflare-cdn-cache-control"), HeaderValue::from_static("no-store"));
    let lists = headers.get_all(CACHE_CONTROL).iter().filter_map(|list| list.to_str().ok());
    let directives: Vec<&str> = lists.flat_map(|list| list.split(',')).map(str::trim).collect();
    if directives.iter().any(|directive| matches!(*directive, "private" | "no-store")) {
        return;
    }
    let value = if directives.is_empty() {
        "private, no-cache".into()
    } else {
        let kept = directives.into_iter().filter(|directive| *directive != "public");
        ["private"].into_iter().chain(kept).collect::<Vec<&str>>().join(", ")
    };
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(CACHE_CONTROL, value);
    }
}
