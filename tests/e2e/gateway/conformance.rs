//! The official suite's core tests and its test of retries, through the edge and real cloudflared.

use sandbox::conformance::{Options, Way};

use crate::support::*;

#[test]
#[ignore = "builds the suite, and takes some minutes"]
fn the_core_tests_pass_through_cloudflared() {
    isolated_with_within(seconds(900), Options::default().setup(Way::Edge), async |world| {
        let command = Options { core: true, ..Options::default() }.command(Way::Edge);
        let mut suite = tokio::process::Command::new(&command[0]);
        let output = suite.args(&command[1..]).current_dir(&world.repository).output().await.unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        let outcomes =
            |word: &str| text.lines().filter(|line| line.starts_with(&format!("    --- {word}: "))).collect::<Vec<_>>();
        assert!(
            output.status.success(),
            "{:#?}\n{}",
            outcomes("FAIL"),
            &text[text.floor_char_boundary(text.len().saturating_sub(4000))..]
        );
        assert_eq!(outcomes("PASS").len(), 36, "{:#?}", outcomes("PASS"));
    });
}
