//! The kubectl plugin, `kubectl tunnel`. Its code is in the library's `cli` module.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tunnel_operator::plugin()
}
