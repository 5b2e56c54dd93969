//! The floor: a kernel that does only what no encoder can avoid.
//!
//! For each packet that is a CRC, one copy into its flow's table, its share of the coding, and its
//! share of copying parity out with a checksum. It has no headers, lookups or timers, and it knows
//! which flows come next. Each flow's two tables lie together, on transparent huge pages.
#![allow(unsafe_code)]

use std::{array::from_fn, hint::black_box, ptr::NonNull, time::Instant};

use crc_fast::crc32_iscsi;
use fecwire_codec::ReedSolomon;
use nix::sys::mman::{MmapAdvise, madvise};

use super::workload::{K, N};

const COLUMN: usize = 1344;
const TABLES: usize = N * COLUMN;
const HUGE_PAGE: usize = 2 << 20;
const FRAME: usize = 2048;

/// How memory is read and written. Which is fastest depends on the number of flows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Plain,
    /// Columns are fetched two packets ahead, and a table is fetched before it is coded.
    Prefetched,
    /// The same, but columns are written with non-temporal stores.
    Streamed,
}

impl Access {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Prefetched, Self::Streamed];
}

pub struct Floor {
    memory: Vec<u8>,
    /// Where the first whole huge page starts. The flows' tables follow, and then a spare one.
    start: usize,
    /// How many columns each flow's table has.
    filled: Vec<usize>,
    packets: usize,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl Floor {
    /// Packets are read from, and parity is written to, a ring of this many `frames`.
    pub fn new(flows: usize, frames: usize) -> Self {
        let len = ((flows + 1) * TABLES).next_multiple_of(HUGE_PAGE);
        let mut memory = vec![0; len + HUGE_PAGE];
        let start = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let pages = NonNull::from(&mut memory[start]).cast();
        // SAFETY: the pages are ours, and this advice does not change what is in them.
        unsafe { madvise(pages, len, MmapAdvise::MADV_HUGEPAGE).ok() };
        memory.fill(1);
        let filled = (0..flows).map(|flow| flow * 7 % K).collect();
        let input = vec![0x47; frames * FRAME];
        Self { memory, start, filled, packets: 0, output: input.clone(), input }
    }

    /// Nanoseconds for one of this many packets.
    pub fn run(&mut self, access: Access, packets: usize) -> f64 {
        let start = Instant::now();
        (0..packets).for_each(|_| self.packet(access));
        start.elapsed().as_nanos() as f64 / packets as f64
    }

    /// The flow of this packet. Flows take turns in a scattered order.
    fn flow_of(&self, packet: usize) -> usize {
        packet * 1237 % self.filled.len()
    }

    fn packet(&mut self, access: Access) {
        self.packets += 1;
        if access != Access::Plain {
            let flow = self.flow_of(self.packets + 2);
            let columns = self.memory[self.start + flow * TABLES..].as_chunks::<COLUMN>().0;
            let column = self.filled[flow];
            if K + column < N {
                cache::prefetch(&columns[K + column]);
            }
            if access == Access::Prefetched {
                cache::prefetch(&columns[column]);
            }
        }
        let flow = self.flow_of(self.packets);
        let column = self.filled[flow];
        let at = self.packets * FRAME % self.input.len() + 42;
        let payload = &self.input[at..at + COLUMN];
        let (tables, spare) = self.memory[self.start..].split_at_mut(self.filled.len() * TABLES);
        let (media, parity) = tables[flow * TABLES..][..TABLES].split_at_mut(K * COLUMN);

        black_box(crc32_iscsi(payload));
        let copy = &mut media[column * COLUMN..][..COLUMN];
        match access {
            Access::Streamed => cache::stream(payload, copy),
            _ => copy.copy_from_slice(payload),
        }
        if K + column < N {
            let out = &mut self.output[at..at + COLUMN];
            out.copy_from_slice(&parity[column * COLUMN..][..COLUMN]);
            black_box(crc32_iscsi(out));
        }
        self.filled[flow] = (column + 1) % K;
        if column + 1 == K {
            code(access, media, parity, &mut spare[..(N - K) * COLUMN]);
        }
    }
}

fn code(access: Access, media: &[u8], parity: &mut [u8], spare: &mut [u8]) {
    cache::fence();
    if access != Access::Plain {
        cache::prefetch(media);
    }
    let inputs: [&[u8]; K] = from_fn(|j| &media[j * COLUMN..][..COLUMN]);
    let mut columns = if access == Access::Streamed { &mut *spare } else { &mut *parity }
        .chunks_exact_mut(COLUMN);
    let mut outputs: [&mut [u8]; N - K] = from_fn(|_| columns.next().unwrap_or_default());
    ReedSolomon::default().encode(&inputs, &mut outputs).expect("the shape is valid");
    if access == Access::Streamed {
        cache::stream(spare, parity);
    }
}

#[cfg(target_arch = "x86_64")]
mod cache {
    use std::arch::x86_64::*;

    pub fn prefetch(bytes: &[u8]) {
        for line in bytes.chunks(64) {
            // SAFETY: every x86-64 has the instruction, and it accepts any address.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
        }
    }

    pub fn stream(from: &[u8], to: &mut [u8]) {
        #[target_feature(enable = "avx2")]
        fn avx2(from: &[[u8; 32]], to: &mut [[u8; 32]]) {
            assert!(to.as_ptr().addr().is_multiple_of(32));
            for (from, to) in from.iter().zip(to) {
                // SAFETY: both have 32 bytes, and `to` is aligned. Only this thread reads them.
                unsafe {
                    _mm256_stream_si256(
                        to.as_mut_ptr().cast(),
                        _mm256_loadu_si256(from.as_ptr().cast()),
                    )
                };
            }
        }
        if !is_x86_feature_detected!("avx2") {
            return to.copy_from_slice(from);
        }
        // SAFETY: the CPU has the feature.
        unsafe { avx2(from.as_chunks().0, to.as_chunks_mut().0) }
    }

    pub fn fence() {
        // SAFETY: every x86-64 has the instruction.
        unsafe { _mm_sfence() }
    }
}

/// On other processors, all ways of access are the plain one.
#[cfg(not(target_arch = "x86_64"))]
mod cache {
    pub fn prefetch(_: &[u8]) {}

    pub fn stream(from: &[u8], to: &mut [u8]) {
        to.copy_from_slice(from);
    }

    pub fn fence() {}
}
