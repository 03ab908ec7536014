mod app;
mod browser;
pub mod certificate;
mod developer;
mod helper;
pub mod revocable;
mod running;

pub use app::App;
pub use browser::Browser;
pub use developer::Developer;
pub use helper::Helper;
pub use running::Running;

/// Asserts that a text has a part, and shows the text if not.
#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
