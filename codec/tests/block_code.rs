//! Any K of N columns give the block back.

use fecwire_codec::{Error, Kernel, ReedSolomon};
use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

fn assert_rebuilds(code: ReedSolomon, k: usize, order: &[usize], len: usize, rng: &mut impl Rng) {
    let mut columns = vec![vec![0; len]; order.len()];
    columns.iter_mut().for_each(|column| rng.fill_bytes(column));
    let (media, parity) = columns.split_at_mut(k);
    let media: Vec<&[u8]> = media.iter().map(Vec::as_slice).collect();
    code.encode(&media, &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>()).unwrap();

    let kept = &order[..k];
    let present: Vec<Option<&[u8]>> =
        (0..k).map(|j| kept.contains(&j).then_some(media[j])).collect();
    let parity: Vec<_> =
        kept.iter().filter(|&&i| i >= k).map(|&i| (i - k, &parity[i - k][..])).collect();
    let mut rebuilt = vec![vec![0xaa; len]; parity.len()];
    let mut outputs: Vec<&mut [u8]> = rebuilt.iter_mut().map(Vec::as_mut_slice).collect();
    code.reconstruct(&present, &parity, &mut outputs).unwrap();
    let lost = (0..k).filter(|j| !kept.contains(j)).map(|j| media[j]);
    assert!(lost.eq(&rebuilt), "{code:?}, K = {k}, N = {}, from {kept:?}", order.len());
}

#[test]
fn every_choice_of_columns_in_small_codes() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for n in 2..=10 {
        for chosen in 1..(1u32 << n) - 1 {
            let mut order: Vec<usize> = (0..n).collect();
            order.sort_by_key(|i| chosen >> i & 1 == 0);
            assert_rebuilds(
                ReedSolomon::default(),
                chosen.count_ones() as usize,
                &order,
                70,
                &mut rng,
            );
        }
    }
}

#[test]
fn random_choices_for_every_k_on_every_kernel() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for kernel in Kernel::available() {
        for k in 1..255 {
            for n in [k + 1, rng.random_range(k + 1..=255), 255] {
                let mut order: Vec<usize> = (0..n).collect();
                order.shuffle(&mut rng);
                let len = rng.random_range(0..200);
                assert_rebuilds(ReedSolomon::new(kernel), k, &order, len, &mut rng);
            }
        }
    }
}

#[test]
fn wrong_arguments_are_errors() {
    let code = ReedSolomon::default();
    let column = &[1, 2][..];
    let mut a = [0; 2];
    let mut b = [0; 2];
    assert_eq!(code.encode(&[], &mut [&mut a]), Err(Error::Shape { k: 0, n: 1 }));
    assert_eq!(code.encode(&[column; 255], &mut [&mut a]), Err(Error::Shape { k: 255, n: 256 }));
    assert_eq!(
        code.encode(&[column, &[1]], &mut [&mut a]),
        Err(Error::ColumnLength { expected: 2, found: 1 })
    );
    let mut rebuild =
        |parity: &[(usize, &[u8])]| code.reconstruct(&[None, None], parity, &mut [&mut a, &mut b]);
    assert_eq!(rebuild(&[(0, column)]), Err(Error::TooFewColumns { lost: 2, parity: 1 }));
    assert_eq!(rebuild(&[(3, column), (3, column)]), Err(Error::ColumnIndex { index: 3 }));
    assert_eq!(rebuild(&[(0, column), (253, column)]), Err(Error::ColumnIndex { index: 253 }));
}
