//! Each library's way to encode a block, and to rebuild it. All check their result once before
//! they are timed, and all have their lists of columns ready unless the loss pattern changes them.

use std::hint::black_box;

use fecwire_codec::{Kernel, ReedSolomon};
use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus, seq::index};
use reed_solomon_erasure::galois_8;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::isal::{self, Dispatch, IsalTables};

pub const COLUMN: usize = 1344;

/// Loss patterns that are gone through in turn: more than any library caches.
const PATTERNS: usize = 1024;

#[derive(Clone, PartialEq)]
#[repr(align(64))]
pub struct Column([u8; COLUMN]);

/// Empty columns for a contender to write into.
pub fn blank(count: usize) -> Vec<Column> {
    vec![Column([0; COLUMN]); count]
}

fn arrays_mut(columns: &mut [Column]) -> Vec<&mut [u8; COLUMN]> {
    columns.iter_mut().map(|column| &mut column.0).collect()
}

fn slices_mut(columns: &mut [Column]) -> Vec<&mut [u8]> {
    columns.iter_mut().map(|column| &mut column.0[..]).collect()
}

/// Codes one block each time. Given true, it checks the result.
pub type Contender<'a> = Box<dyn FnMut(bool) + 'a>;

pub struct SampleBlock {
    k: usize,
    m: usize,
    lost: usize,
    media: Vec<Column>,
    /// The parity as ISA-L computes it, which the others are checked against.
    parity: Vec<Column>,
    patterns: Vec<Vec<usize>>,
}

impl SampleBlock {
    pub fn new(k: usize, n: usize) -> Self {
        let m = n - k;
        let lost = (k + 5) / 10;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(4);
        let mut media = blank(k);
        let mut parity = blank(m);
        media.iter_mut().for_each(|column| random.fill_bytes(&mut column.0));
        let mut tables = IsalTables::new(Dispatch::Fastest, k, m);
        tables.set(&isal::cauchy(k, m));
        tables.multiply(
            &media.iter().map(|c| &c.0).collect::<Vec<_>>(),
            &mut arrays_mut(&mut parity),
        );
        let mut patterns: Vec<Vec<usize>> =
            (0..PATTERNS).map(|_| index::sample(&mut random, k, lost).into_vec()).collect();
        patterns.iter_mut().for_each(|pattern| pattern.sort());
        Self { k, m, lost, media, parity, patterns }
    }

    fn slices(&self) -> Vec<&[u8]> {
        self.media.iter().map(|column| &column.0[..]).collect()
    }

    fn check_parity<T: AsRef<[u8]>>(&self, parity: &[T]) {
        assert!(
            parity.iter().map(T::as_ref).eq(self.parity.iter().map(|c| &c.0[..])),
            "the parity differs"
        );
    }

    fn check_rebuilt<'a>(&self, lost: &[usize], rebuilt: impl Iterator<Item = &'a [u8]>) {
        assert!(
            rebuilt.eq(lost.iter().map(|&j| &self.media[j].0[..])),
            "the rebuilt media differs"
        );
    }

    fn losses<'a>(&'a self) -> impl FnMut() -> &'a [usize] {
        let mut turn = 0;
        move || {
            turn += 1;
            &self.patterns[turn % PATTERNS]
        }
    }

    pub fn shape(&self) -> BlockShape {
        BlockShape { k: self.k, m: self.m, lost: self.lost }
    }

    pub fn fecwire_encode<'a>(&'a self, kernel: Kernel, out: &'a mut [Column]) -> Contender<'a> {
        let code = ReedSolomon::new(kernel);
        let media = self.slices();
        let mut out = slices_mut(out);
        Box::new(move |check| {
            code.encode(black_box(&media), &mut out).expect("the shape is valid");
            check.then(|| self.check_parity(&out));
        })
    }

    pub fn fecwire_decode<'a>(&'a self, kernel: Kernel, out: &'a mut [Column]) -> Contender<'a> {
        let code = ReedSolomon::new(kernel);
        let mut next = self.losses();
        let mut out = slices_mut(out);
        let mut media: Vec<Option<&[u8]>> = self.slices().into_iter().map(Some).collect();
        let parity: Vec<(usize, &[u8])> =
            self.parity.iter().map(|c| &c.0[..]).enumerate().collect();
        Box::new(move |check| {
            let lost = next();
            lost.iter().for_each(|&j| media[j] = None);
            code.reconstruct(black_box(&media), &parity, &mut out).expect("there is enough parity");
            lost.iter().for_each(|&j| media[j] = Some(&self.media[j].0));
            check.then(|| self.check_rebuilt(lost, out.iter().map(|column| &**column)));
        })
    }

    pub fn isal_encode<'a>(&'a self, dispatch: Dispatch, out: &'a mut [Column]) -> Contender<'a> {
        let mut tables = IsalTables::new(dispatch, self.k, self.m);
        let mut out = arrays_mut(out);
        tables.set(&isal::cauchy(self.k, self.m));
        let media: Vec<&[u8; COLUMN]> = self.media.iter().map(|column| &column.0).collect();
        Box::new(move |check| {
            tables.multiply(black_box(&media), &mut out);
            check.then(|| self.check_parity(&out));
        })
    }

    /// ISA-L's documented route: invert, build tables, multiply. Unless `whole`, the first
    /// pattern's tables are kept, and only the last step is done.
    pub fn isal_decode<'a>(
        &'a self,
        dispatch: Dispatch,
        whole: bool,
        out: &'a mut [Column],
    ) -> Contender<'a> {
        let k = self.k;
        let mut next = self.losses();
        let mut out = arrays_mut(out);
        let mut tables = IsalTables::new(dispatch, k, self.lost);
        let cauchy = isal::cauchy(k, self.lost);
        let mut matrix = vec![0; k * k];
        let mut inverse = vec![0; k * k];
        let mut rows = Vec::new();
        let mut inputs = Vec::new();
        let mut lost = &[][..];
        Box::new(move |check| {
            if whole || lost.is_empty() {
                lost = next();
                matrix.fill(0);
                inputs.clear();
                for j in (0..k).filter(|j| !lost.contains(j)) {
                    matrix[inputs.len() * k + j] = 1;
                    inputs.push(&self.media[j].0);
                }
                matrix[inputs.len() * k..].copy_from_slice(&cauchy);
                inputs.extend(self.parity[..lost.len()].iter().map(|column| &column.0));
                isal::invert(&mut matrix, &mut inverse, k);
                rows.clear();
                lost.iter().for_each(|&j| rows.extend_from_slice(&inverse[j * k..][..k]));
                tables.set(&rows);
            }
            tables.multiply(black_box(&inputs), &mut out);
            check.then(|| self.check_rebuilt(lost, out.iter().map(|column| &column[..])));
        })
    }

    /// The crates use other matrices, so their parity is checked by decoding it.
    pub fn simd_crate(&self, decode: bool) -> Contender<'_> {
        let mut encoder =
            ReedSolomonEncoder::new(self.k, self.m, COLUMN).expect("the shape is valid");
        let mut decoder =
            ReedSolomonDecoder::new(self.k, self.m, COLUMN).expect("the shape is valid");
        let mut parity = Vec::<Vec<u8>>::new();
        let mut next = self.losses();
        Box::new(move |check| {
            if check || !decode {
                self.media.iter().for_each(|column| {
                    encoder.add_original_shard(column.0.as_slice()).expect("it fits")
                });
                let result = encoder.encode().expect("the block is whole");
                check.then(|| parity = result.recovery_iter().map(Vec::from).collect());
            }
            if check || decode {
                let lost = next();
                for j in (0..self.k).filter(|j| !lost.contains(j)) {
                    decoder.add_original_shard(j, self.media[j].0.as_slice()).expect("it fits");
                }
                (0..lost.len())
                    .for_each(|r| decoder.add_recovery_shard(r, &parity[r]).expect("it fits"));
                let result = decoder.decode().expect("there is enough parity");
                check.then(|| {
                    self.check_rebuilt(lost, result.restored_original_iter().map(|(_, c)| c))
                });
            }
        })
    }

    pub fn erasure_crate(&self, decode: bool) -> Contender<'_> {
        let code = galois_8::ReedSolomon::new(self.k, self.m).expect("the shape is valid");
        let mut next = self.losses();
        let mut columns = [self.media.clone(), blank(self.m)].concat();
        Box::new(move |check| {
            if check || !decode {
                code.encode(slices_mut(&mut columns)).expect("the block is whole");
            }
            if check || decode {
                let lost = next();
                check.then(|| lost.iter().for_each(|&j| columns[j].0.fill(0)));
                let present = (0..).map(|j| !lost.contains(&j));
                let mut shards: Vec<(&mut [u8], bool)> =
                    slices_mut(&mut columns).into_iter().zip(present).collect();
                code.reconstruct_data(&mut shards).expect("there is enough parity");
                check.then(|| self.check_rebuilt(lost, lost.iter().map(|&j| &columns[j].0[..])));
            }
        })
    }
}

/// How many columns of a block are media, are parity, and are lost. A tenth of the media is lost.
pub struct BlockShape {
    pub k: usize,
    pub m: usize,
    pub lost: usize,
}
