fn main() -> std::process::ExitCode {
    procura::main()
}
