fn main() -> std::process::ExitCode {
    keepalived_rs::keepalivedctl(std::env::args_os().skip(1))
}
