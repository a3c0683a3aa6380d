fn main() -> std::process::ExitCode {
    tyler_server::main()
}
