//! The property that no backend reads a path as `/admin` unless the proxy does too. `tests/fuzz` checks it too.

use percent_encoding::percent_decode_str;

use crate::net::path::{canonical, folded, is_ambiguous, may_be_within};

/// Each bit of `habits` turns on one thing that some server does to a path.
pub fn check(path: &str, habits: u8) {
    let has = |bit: u8| habits >> bit & 1 == 1;
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let without_parameters =
        |text: &str| text.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<&str>>().join("/");
    let steps: [&dyn Fn(&str) -> String; 6] = [
        &without_parameters,
        &decoded,
        &decoded,
        &|text| text.replace('\\', "/"),
        &without_parameters,
        &str::to_lowercase,
    ];
    let read = (0..).zip(steps).filter(|(bit, _)| has(*bit)).fold(path.to_owned(), |text, (_, step)| step(&text));

    let mut segments = Vec::new();
    for segment in read.split('/').skip(1) {
        match segment {
            "" if has(6) => {}
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    if segments.first() == Some(&"admin") {
        assert!(is_ambiguous(path) || may_be_within(&folded(&canonical(path)), "/admin"), "{path} is read as {read}");
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 3000, ..Default::default() })]

        #[test]
        fn no_backend_reads_a_path_as_admin_unless_the_proxy_does(path in r"/(/|\\|;|\.|a|%(25)?(2f|2e|5c|3b)){0,5}(admin|%(25)?41dmin)", habits: u8) {
            check(&path, habits);
        }
    }
}
