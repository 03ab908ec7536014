//! Normalized forms of a request's path. A proxy forwards the raw path, so its access checks must allow for every way
//! in which a backend may normalize that path.

use std::{borrow::Cow, fmt::Write};

/// The one form shared by all spellings that every server treats as the same path. Escapes are decoded, except those
/// of a slash, a percent sign and any byte that is not printable ASCII.
pub fn canonical(path: &str) -> Cow<'_, str> {
    if path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'%') {
        return path.into();
    }
    let mut text = String::with_capacity(path.len());
    for (index, segment) in path.split('/').enumerate() {
        if index > 0 {
            text.push('/');
        }
        for byte in percent_encoding::percent_decode_str(segment) {
            if byte.is_ascii_graphic() && !b"/%".contains(&byte) {
                text.push(byte.into());
            } else {
                // Writing to a String cannot fail.
                write!(text, "%{byte:02X}").ok();
            }
        }
    }
    text.into()
}

/// A canonical path as the most lenient server reads it, or None if that is the same path.
///
/// Backslashes and escaped slashes separate segments too. Path parameters (`;v=1`), empty segments and `.` segments
/// are dropped. `..` segments stay.
pub fn loose(canonical: &str) -> Option<String> {
    if !canonical.contains(['\\', ';', '%']) && !canonical.contains("//") && !canonical.contains("/.") {
        return None;
    }
    let with_plain_slashes = canonical.replace("%2F", "/").replace('\\', "/");
    let segments = with_plain_slashes.split('/').map(|segment| segment.split(';').next().unwrap_or_default());
    let has_trailing_slash = segments.clone().next_back().is_some_and(is_empty_or_dot);
    let mut loose = String::new();
    for segment in segments.filter(|segment| !is_empty_or_dot(segment)) {
        loose.push('/');
        loose.push_str(segment);
    }
    if has_trailing_slash {
        loose.push('/');
    }
    (loose != canonical).then_some(loose)
}

/// The one form shared by all spellings that any backend may treat as the same path, even one that ignores case or
/// decodes twice.
pub fn folded(canonical: &str) -> String {
    let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let decoded = decode(&decode(canonical)).to_lowercase();
    loose(&decoded).unwrap_or(decoded)
}

/// Whether a backend could read a [folded] path as a prefix, or as below it. A dot starts a format, as in
/// /admin.json, which many frameworks route to /admin.
pub fn may_be_within(path: &str, prefix: &str) -> bool {
    let rest = path.strip_prefix(folded(prefix).trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '.']))
}

/// Whether a raw path is ambiguous: some server may resolve it to another directory.
pub fn is_ambiguous(path: &str) -> bool {
    has_dot_dot_segment(&folded(path)) || hides_a_slash(&canonical(path))
}

fn is_empty_or_dot(segment: &str) -> bool {
    matches!(segment, "" | ".")
}

/// Whether a path has a `..` segment.
pub fn has_dot_dot_segment(path: &str) -> bool {
    path.split('/').any(|segment| segment == "..")
}

/// Whether a segment's parameters contain an escaped slash or a backslash. Servers differ on whether that ends the
/// segment.
pub fn hides_a_slash(canonical: &str) -> bool {
    let mut parameters = canonical.split('/').filter_map(|segment| Some(segment.split_once(';')?.1));
    parameters.any(|text| text.contains("%2F") || text.contains('\\'))
}

/// The rest of a raw path, after as many segments as `prefix` has.
pub fn after_prefix<'a>(path: &'a str, prefix: &str) -> &'a str {
    let prefix_segments = prefix.matches('/').count();
    match path.match_indices('/').nth(prefix_segments) {
        Some((start, _)) => &path[start..],
        None => "",
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn spellings_of_one_path_have_one_canonical_form() {
        for (path, expected) in
            [("/%61dmin", "/admin"), ("/caf%c3%a9", "/caf%C3%A9"), ("/café", "/caf%C3%A9"), ("/a%2fb%", "/a%2Fb%25")]
        {
            assert_eq!(canonical(path), expected);
        }
    }

    #[test]
    fn the_loose_reading_is_the_most_forgiving() {
        for path in ["//admin/x", "/./admin/x", "/admin;v=1/x", "/admin%2Fx", "/admin\\x", "/;/admin/x"] {
            assert_eq!(loose(path).as_deref(), Some("/admin/x"), "{path}");
        }
        assert_eq!([loose("/.well-known/a%20b/"), loose("/a/../b")], [None, None]);
        assert!(has_dot_dot_segment(&loose(&canonical("/a/%2e%2e;x/b")).unwrap()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

        #[test]
        fn each_reading_is_final_and_keeps_what_the_path_means(path in r"/([a/.;\\é%]|%2[eEfF5]|%5c|%61){0,12}") {
            let strict = canonical(&path);
            let decoded = |text: &str| percent_encoding::percent_decode_str(text).collect::<Vec<u8>>();
            prop_assert_eq!(&canonical(&strict), &strict);
            prop_assert_eq!(decoded(&strict), decoded(&path));
            prop_assert_eq!(strict.matches('/').count(), path.matches('/').count());
            if let Some(forgiving) = loose(&strict) {
                prop_assert!(forgiving.starts_with('/'));
                prop_assert_eq!(loose(&forgiving), None);
            }
        }
    }
}
