//! The manual says what is so.

mod guides;
mod reference;

use std::{fs, path::Path};

/// By its path from the repository's root.
fn page(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// The first shell block after these words.
pub fn commands_after<'a>(page: &'a str, words: &str) -> &'a str {
    let (_, rest) = page.split_once(words).unwrap();
    rest.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}
