//! Any bytes as a caller's connection. The first byte says how the rest arrive.
#![no_main]
#![allow(dead_code, unused_imports, reason = "only a part of the proxy is used")]

#[path = "../../src/forward/agreement.rs"]
mod agreement;
#[path = "../../src/forward/mod.rs"]
mod forward;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [manner, bytes @ ..] = input {
        agreement::check(bytes, usize::from(manner >> 1), manner & 1 == 1);
    }
});
