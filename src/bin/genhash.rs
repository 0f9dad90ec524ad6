fn main() -> std::process::ExitCode {
    keepalived_rs::genhash(std::env::args_os().skip(1))
}
