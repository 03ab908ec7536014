//! The manual says what is so.

mod guides;
mod reference;

use std::{fs, path::Path};

/// By its path from the repository's root.
fn page(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}
