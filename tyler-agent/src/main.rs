fn main() -> std::process::ExitCode {
    tyler_agent::main()
}
