//! Any text, as the value of each flag.
#![no_main]

use fecwire::{
    config::values,
    driver::xdp::parse_cores,
    flow::{FlowSelector, Impairment, Job, ParityPort},
    layers::LayerSizes,
    stage::StageConfig,
};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(selector) = text.parse::<FlowSelector>() {
        let steering =
            StageConfig::new(Job::Impair(Impairment::default()), std::slice::from_ref(&selector))
                .selection
                .steering(true);
        assert!(
            text.to_lowercase().contains("ffff")
                || selector.to_string().parse().as_ref() == Ok(&selector)
        );
        assert!(!steering.destinations.is_empty());
    }
    assert!(values::share(text).iter().all(|share| (0.0..=1.0).contains(share)));
    assert!(values::impulse(text).iter().all(|impulse| impulse.length < impulse.period));
    let _ = (values::nanos(text), values::bytes(text), values::gilbert_elliott(text));
    let _ = (text.parse::<ParityPort>(), parse_cores(text), text.parse::<LayerSizes>());
    let _ = (values::rate(text), values::range(text), values::step(text), values::listener(text));
});
