//! The ways to read a request's path. A proxy passes a path on as it came, so it must allow for
//! how a backend may read it.

use std::{borrow::Cow, fmt::Write};

/// One spelling for all that every server takes as the same path. Escapes are decoded, but for
/// those of a slash, a percent sign, and what is not printable ASCII.
pub fn canonical(path: &str) -> Cow<'_, str> {
    if path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'%') {
        return path.into();
    }
    let mut text = String::with_capacity(path.len());
    for (index, segment) in path.split('/').enumerate() {
        text.extend((index > 0).then_some('/'));
        for byte in percent_encoding::percent_decode_str(segment) {
            match byte.is_ascii_graphic() && !b"/%".contains(&byte) {
                true => text.push(byte.into()),
                false => drop(write!(text, "%{byte:02X}")),
            }
        }
    }
    text.into()
}

/// How the most forgiving server reads a canonical path, if that differs: any slash divides, and
/// parameters, empty segments and single dots count for nothing. Double dots are left in.
pub fn loose(canonical: &str) -> Option<String> {
    if !canonical.contains(['\\', ';', '%']) && !canonical.contains("//") && !canonical.contains("/.") {
        return None;
    }
    let divided = canonical.replace("%2F", "/").replace('\\', "/");
    let segments = divided.split('/').map(|segment| segment.split(';').next().unwrap_or_default());
    let is_folder = segments.clone().next_back().is_some_and(is_nothing);
    let kept = segments.filter(|segment| !is_nothing(segment)).chain(is_folder.then_some(""));
    Some(kept.flat_map(|segment| ["/", segment]).collect::<String>()).filter(|loose| loose != canonical)
}

/// The same for all that some backend takes as one path: it may ignore case, or decode twice.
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

/// Whether some server may take a path, as it came, for one in another folder.
pub fn is_unclear(path: &str) -> bool {
    climbs(&folded(path)) || hides_a_slash(&canonical(path))
}

fn is_nothing(segment: &str) -> bool {
    matches!(segment, "" | ".")
}

pub fn climbs(path: &str) -> bool {
    path.split('/').any(|segment| segment == "..")
}

/// Whether a segment's parameters have a slash in them. Servers differ on which of the two ends first.
pub fn hides_a_slash(canonical: &str) -> bool {
    let mut parameters = canonical.split('/').filter_map(|segment| Some(segment.split_once(';')?.1));
    parameters.any(|text| text.contains("%2F") || text.contains('\\'))
}

/// What is left of a path as it came, after as many segments as the prefix has.
pub fn after_prefix<'a>(path: &'a str, prefix: &str) -> &'a str {
    path.match_indices('/').nth(prefix.matches('/').count()).map_or("", |(at, _)| &path[at..])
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
        assert!(climbs(&loose(&canonical("/a/%2e%2e;x/b")).unwrap()));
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
