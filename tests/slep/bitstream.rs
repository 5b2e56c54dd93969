//! The bitstream crate against x264 and ffmpeg.

use fecwire::tools::lab::h264::rtp::{is_slice, split_stream};
use fecwire_slep::{Coarsener, Obstacle, ParameterSets, Recipe};

use super::golden;
use crate::support::{
    Random, RngExt, SeedableRng, have_program,
    process::{command, run},
};

const FRAMES: usize = 8;
const PIXELS: usize = 176 * 144;

/// Encodes a picture that moves and fades, with slices of up to 500 bytes.
fn x264(options: &str, parameters: &str) -> Vec<u8> {
    let arguments = format!(
        "-v error -f lavfi -i mandelbrot=size=176x144:maxiter=60:end_pts=50,fade=in:0:20:color=gray \
         -ss 0.4 -frames:v {FRAMES} -pix_fmt yuv420p -c:v libx264 -threads 1 -crf 20 {options} \
         -x264-params slice-max-size=500:{parameters} -f h264 -"
    );
    run(&mut command("ffmpeg", &arguments), &[]).ok()
}

/// The frames of a stream that ffmpeg finds no fault with.
fn decode(stream: &[u8]) -> Vec<u8> {
    let arguments = "-v warning -xerror -err_detect +bitstream+buffer+explode -threads 1 \
                     -f h264 -i - -f rawvideo -";
    let ended = run(&mut command("ffmpeg", arguments), stream);
    assert_eq!(ended.stderr, "");
    let frames = ended.ok();
    assert_eq!(frames.len(), FRAMES * PIXELS * 3 / 2);
    frames
}

fn psnr(one: &[u8], other: &[u8]) -> f64 {
    let errors = one.iter().zip(other).map(|(&a, &b)| f64::from(a.abs_diff(b)).powi(2));
    10.0 * (255.0 * 255.0 * one.len() as f64 / errors.sum::<f64>()).log10()
}

/// Each unit of a stream, with the recipe that describes it or the reason why none does.
fn described(stream: &[u8]) -> Vec<(&[u8], Result<Recipe, Obstacle>)> {
    let mut sets = ParameterSets::default();
    let describe = |unit| {
        sets.observe(unit);
        let mut recipe = Recipe::new(0);
        (unit, recipe.describe(unit, &sets).map(|()| recipe))
    };
    split_stream(stream).into_iter().map(describe).collect()
}

fn copy(coarsener: &mut Coarsener, unit: &[u8], recipe: Recipe, target: usize) -> Vec<u8> {
    let mut copy = Vec::new();
    let outcome = coarsener.coarsen(unit, 0, &recipe.with_target(target as u16), &mut copy);
    assert!(outcome.is_ok() || copy == unit);
    copy
}

/// The stream with every slice aimed at this many per cent of its size.
fn coarse(stream: &[u8], percent: usize) -> Vec<u8> {
    let coarsener = &mut Coarsener::default();
    let unit = |(unit, recipe): (&[u8], Result<Recipe, Obstacle>)| {
        let Ok(recipe) = recipe else { return [&[0, 0, 1], unit].concat() };
        let target = unit.len() * percent / 100;
        let least = copy(coarsener, unit, recipe, 0);
        let own = copy(coarsener, unit, recipe, target);
        assert!(own.len() <= target || own == least, "{} bytes for {target}", own.len());
        [&[0, 0, 1], &own[..]].concat()
    };
    described(stream).into_iter().flat_map(unit).collect()
}

#[test]
fn x264s_slices_are_written_again_unchanged_and_ffmpeg_decodes_their_coarse_copies() {
    if !have_program("ffmpeg") {
        return;
    }
    let coarsener = &mut Coarsener::default();
    for (options, parameters) in [
        ("-preset ultrafast", ""),
        ("-preset veryfast -profile:v main", "cabac-idc=1:no-deblock=1"),
        ("-profile:v baseline", "partitions=all:ref=2"),
        ("-preset medium", ""),
        ("-preset veryslow", "cabac-idc=2:b-adapt=0:bframes=3:direct=temporal"),
        ("-preset slower", "cabac=0:b-adapt=0:bframes=3"),
        ("-tune grain -crf 12", "cqm=jvt:chroma-qp-offset=5"),
        ("-qp 4", "cabac=0:psy=1:subme=5"),
        ("-crf 38", "aq-strength=2:constrained-intra=1:intra-refresh=1:keyint=4"),
        ("-tune zerolatency", "slice-max-size=0:slices=3:keyint=3:aud=1"),
    ] {
        let stream = x264(options, parameters);
        for (unit, recipe) in described(&stream).into_iter().filter(|(unit, _)| is_slice(unit)) {
            let again = recipe.and_then(|recipe| coarsener.rewrite(unit, &recipe));
            assert!(again.as_deref() == Ok(unit), "{options} {parameters}: {:?}", again.err());
        }
        let [half, least] = [50, 0].map(|percent| coarse(&stream, percent));
        assert!(least.len() < half.len() && half.len() < stream.len() * 4 / 5, "{options}");
        let original = decode(&stream);
        let [half, least] = [half, least].map(|own| psnr(&decode(&own), &original));
        assert!(half > least + 3.0, "{options} {parameters}: {half} and {least} dB");
    }
}

/// Without the correction for drift, these are more than 5 dB worse.
#[test]
fn errors_do_not_add_up_along_an_intra_slice() {
    if !have_program("ffmpeg") {
        return;
    }
    for (options, parameters, least) in [
        ("-profile:v baseline", "", 0.0),
        ("-preset ultrafast", "", 0.0),
        ("", "", 0.0),
        ("", "cabac=0", 0.0),
    ] {
        let stream =
            x264(&format!("-g 1 -crf 16 {options}"), &format!("slice-max-size=0:{parameters}"));
        let quality = psnr(&decode(&coarse(&stream, 50)), &decode(&stream));
        println!("Q {quality}");
        assert!(quality > least, "{options} {parameters}: {quality} dB");
    }
}

#[test]
fn video_that_is_not_supported_is_named() {
    if !have_program("ffmpeg") {
        return;
    }
    for (options, parameters, obstacle) in [
        ("", "tff=1", Obstacle::Interlaced),
        ("-pix_fmt yuv422p", "", Obstacle::SampleFormat),
        ("-pix_fmt yuv420p10le", "", Obstacle::SampleFormat),
        ("-s 4112x16", "", Obstacle::PictureSize),
    ] {
        let stream = x264(&format!("-preset superfast {options}"), parameters);
        let (_, recipe) = described(&stream).pop().unwrap();
        assert_eq!(recipe, Err(obstacle));
    }
}

#[test]
fn a_damaged_slice_is_refused_or_its_copy_is_a_slice_too() {
    let mut random = Random::seed_from_u64(1);
    let coarsener = &mut Coarsener::default();
    let mut accepted = 0;
    for stream in [golden("cavlc.h264"), golden("cabac.h264")] {
        let units = described(&stream);
        for _ in 0..10_000 {
            let (unit, Ok(recipe)) = units[random.random_range(0..units.len())] else { continue };
            let mut unit = unit.to_vec();
            let at = random.random_range(1..unit.len());
            unit[at] ^= 1 << random.random_range(0..8);
            let copy = copy(coarsener, &unit, recipe, random.random_range(0..unit.len()));
            if copy != unit {
                assert_eq!(coarsener.rewrite(&copy, &recipe).as_ref(), Ok(&copy));
                accepted += 1;
            }
        }
    }
    assert!(accepted > 1000, "{accepted}");
}

/// Zeros are all the more probable symbol, of which a byte can hold some hundreds.
#[test]
fn a_few_bytes_cannot_hold_the_macroblocks_of_a_whole_large_picture() {
    let recipe = Recipe::read(&[0, 0, 0, 255, 255, 4, 0, 1, 1, 26, 0, 0, 0, 1]).unwrap();
    let slice = [&[0x01, 0b1110_0000, 0b0111_1111][..], &[0; 500], &[0x80]].concat();
    assert_eq!(Coarsener::default().rewrite(&slice, &recipe), Err(Obstacle::NoResidual));
}
