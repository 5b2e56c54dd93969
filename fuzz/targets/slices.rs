//! Any bytes as an H.264 slice, under any syntax. A slice that parses is written again unchanged,
//! and its coarse copy is a slice too.
//!
//! The input is a recipe of one parameter set, and then an RTP payload.
#![no_main]

use fecwire_slep::{Coarsener, Obstacle, ParameterSets, Recipe};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((recipe, payload)) = bytes.split_at_checked(14) else { return };
    let mut sets = ParameterSets::default();
    sets.observe(payload);
    let mut described = Recipe::new(0);
    let _ = described.describe(payload, &sets);
    let mut written = Vec::new();
    described.write(&mut written);
    assert_eq!(Recipe::read(&written), Some(described));

    let Some(recipe) = Recipe::read(recipe) else { return };
    let mut coarsener = Coarsener::default();
    let mut copy = Vec::new();
    let outcome = coarsener.coarsen(payload, 0, &recipe, &mut copy);
    assert!(if outcome.is_ok() { copy.len() <= payload.len() } else { copy == payload });
    if let Ok(again) = coarsener.rewrite(payload, &recipe) {
        // The input may have had emulation prevention that no encoder writes.
        assert_eq!(coarsener.rewrite(&again, &recipe).as_ref(), Ok(&again));
        assert!(matches!(coarsener.rewrite(&copy, &recipe), Ok(_) | Err(Obstacle::NoResidual)));
    }
});
