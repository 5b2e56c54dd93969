/// This allocator asks for transparent huge pages. With thousands of flows, packets are spread over
/// more small pages than a core can keep the addresses of.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    fecwire::cli::main()
}
