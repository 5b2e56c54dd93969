//! What the tests share. Frames and parity are built and read here with code of their own,
//! written from the RFCs and from `docs/parity-format.md`, so that it checks the product's.

pub mod audience;
pub mod blocks;
pub mod foreign;
pub mod frames;
pub mod guest;
pub mod path;
pub mod pcap;
pub mod process;
pub mod rig;
pub mod scenario;
pub mod stream;
pub mod ts;
mod verdict;

pub use fecwire::{MICROSECOND as US, MILLISECOND as MS, Nanos, SECOND};
pub use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Random};

/// Set `FECWIRE_TRACE` to see what goes in and out of a scenario's decoder. Sort it by time.
pub static TRACE: std::sync::LazyLock<bool> =
    std::sync::LazyLock::new(|| std::env::var_os("FECWIRE_TRACE").is_some());

/// Frames, each with its time.
pub type Timed = Vec<(Nanos, Vec<u8>)>;

/// Whether a test can run. If not it says so, or fails where `CI` is set.
pub fn have(present: bool, what: &str) -> bool {
    if !present {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        say_skipped(what);
    }
    present
}

fn say_skipped(what: &str) {
    let name = std::thread::current().name().unwrap_or("a test").to_owned();
    // Straight to the stream, which the test harness does not capture.
    let line = format!("SKIPPED {name}: it needs {what}\n");
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

pub fn have_program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    have(std::env::split_paths(&path).any(|folder| folder.join(name).exists()), name)
}

/// One of the captures of real equipment, which are not part of the project. `FECWIRE_CAPTURES`
/// names their folder, absolutely or from the project's root. Without it the test skips, even in CI.
pub fn shared_capture(name: &str) -> Option<Vec<u8>> {
    let Some(folder) = std::env::var_os("FECWIRE_CAPTURES") else {
        say_skipped("FECWIRE_CAPTURES, the folder of outside captures");
        return None;
    };
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join(name);
    Some(std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display())))
}
