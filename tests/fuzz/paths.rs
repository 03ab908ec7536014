//! Any text as a path. The first byte says how the backend reads it.
#![no_main]
#![allow(dead_code, reason = "only a part of the module is used")]

#[path = "../../src/net"]
mod net {
    pub mod path;
    pub mod readings;
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [habits, rest @ ..] = input
        && let Ok(rest) = str::from_utf8(rest)
    {
        net::readings::check(&format!("/{rest}"), *habits);
    }
});
