//! Every kernel and every algorithm against the definition, computed a byte at a time.

use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;
use crate::field::{div, mul};

fn random_columns(rng: &mut impl Rng, count: usize, len: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| (0..len).map(|_| rng.random()).collect()).collect()
}

fn assert_product(
    what: &str,
    factor: impl Fn(usize, usize) -> u8,
    (inputs, outputs, len): (usize, usize, usize),
    compute: impl Fn(Kernel, &[&[u8]], &mut [&mut [u8]]),
) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64((inputs * 1000 + outputs) as u64);
    let columns = random_columns(&mut rng, inputs, len);
    let columns: Vec<&[u8]> = columns.iter().map(Vec::as_slice).collect();
    let byte = |r, at: usize| (0..inputs).fold(0, |sum, j| sum ^ mul(factor(r, j), columns[j][at]));
    let expected: Vec<Vec<u8>> =
        (0..outputs).map(|r| (0..len).map(|at| byte(r, at)).collect()).collect();
    for kernel in Kernel::available() {
        let mut got = random_columns(&mut rng, outputs, len);
        compute(kernel, &columns, &mut got.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        assert!(got == expected, "{what} on {kernel}: {inputs} by {outputs}, {len} bytes");
    }
}

#[test]
fn the_product_is_right_for_every_factor_and_length() {
    let rows: Vec<Row> = (0..20).map(|r| std::array::from_fn(|j| (j * 7 + r * 31) as u8)).collect();
    let shapes = (0..=400).map(|len| (1 + len % 9, 1 + len % 19, len)).chain([(256, 3, 1344)]);
    for shape in shapes {
        assert_product("product", |r, j| rows[r][j], shape, |k, i, o| k.multiply(&rows, i, o));
    }
}

#[test]
fn every_tile_size_gives_the_cauchy_matrix() {
    let cauchy = |r, j| div(1, (255 ^ r ^ j) as u8);
    let small = (1..=35).flat_map(|k| [1, 3, 4, 8, 9, 17].map(|m| (k, m)));
    let longest = (1..255).step_by(7).chain([208, 212, 254]).map(|k| (k, 255 - k));
    for (k, m) in small.chain(longest) {
        for tile in fft::TILES {
            let compute = |kernel: Kernel, i: &[&[u8]], o: &mut [&mut [u8]]| {
                kernel.encode_by_tiles(tile, i, o)
            };
            assert_product(&format!("tile {tile}"), cauchy, (k, m, 131), compute);
        }
    }
}

#[test]
fn kernels_are_found_by_name() {
    for kernel in Kernel::available() {
        assert_eq!(kernel.to_string().parse::<Kernel>().unwrap().to_string(), kernel.to_string());
    }
    assert!("mmx".parse::<Kernel>().unwrap_err().to_string().contains("portable"));
    #[cfg(target_arch = "aarch64")]
    assert_eq!(Kernel::default().to_string(), "neon");
}
