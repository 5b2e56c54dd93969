//! Any file, replayed through a decoder.
#![no_main]

use fecwire::{driver::capture::Replay, flow::Job};
use fecwire_codec::Repair;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok(replay) = Replay::open(file) {
        let settings = fecwire_fuzz::settings(Job::Decode(Repair::default()));
        replay.run(&settings, std::io::sink()).expect("a sink takes everything");
    }
});
