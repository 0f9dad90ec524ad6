fn main() -> std::process::ExitCode {
    keepalived_rs::keepalived(std::env::args_os().skip(1))
}
