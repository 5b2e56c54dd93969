//! Any bytes, as a config file and as a playlist.
#![no_main]

use std::path::Path;

const WITH_LIST: &[u8] = b"mode='decode'\nin='a'\nout='b'\nplaylist='list'";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for config in [bytes, WITH_LIST] {
        let files =
            |path: &Path| Ok(if path == Path::new("config") { config } else { bytes }.into());
        if let Ok(config) = fecwire::config::load(Path::new("config"), &files) {
            assert!(
                config.box_config.directions.iter().all(|way| !way.selection.channels().is_empty())
            );
        }
    }
});
