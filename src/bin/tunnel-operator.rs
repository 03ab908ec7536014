//! The operator's binary. Its code is in the library's `operator` module.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tunnel_operator::operator()
}
