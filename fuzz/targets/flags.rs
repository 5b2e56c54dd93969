//! Any text, as the value of each flag.
#![no_main]

use fecwire::{
    cli::values,
    flow::{ParityPort, Selection, Selector},
    live::parse_cores,
};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(selector) = text.parse::<Selector>() {
        let steering = Selection::new(&[selector], ParityPort::default()).steering(true);
        assert!(!steering.destinations.is_empty());
    }
    assert!(values::share(text).iter().all(|share| (0.0..=1.0).contains(share)));
    assert!(values::impulse(text).iter().all(|impulse| impulse.length < impulse.period));
    let _ = (values::nanos(text), values::bytes(text), values::gilbert_elliott(text));
    let _ = (text.parse::<ParityPort>(), parse_cores(text));
});
