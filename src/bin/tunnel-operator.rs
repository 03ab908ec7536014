fn main() -> std::process::ExitCode {
    tunnel_operator::operator()
}
