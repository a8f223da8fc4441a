fn main() -> std::process::ExitCode {
    conf::main()
}
