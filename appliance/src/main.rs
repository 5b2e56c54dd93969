fn main() -> std::process::ExitCode {
    fecwire::cli::main()
}
