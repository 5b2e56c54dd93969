//! Arithmetic on whole columns. The algorithms ([`product`], [`fft`]) are written once, over
//! [`Isa`]; each instruction set is one file that implements it.
#![allow(unsafe_code)]

pub(crate) mod cache;
pub(crate) mod crc;
mod fft;
mod product;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(target_arch = "x86_64")]
mod ssse3;

use std::{fmt, ops::Range, str::FromStr};

use crate::{Error, field::CAUCHY};

/// The factors of one output column, one for each input column.
pub(crate) type Row = [u8; 256];

/// Vector arithmetic in one instruction set. A value of the type proves that the CPU has it.
trait Isa: Copy {
    /// Bytes in a vector.
    const WIDTH: usize;
    /// How many vectors of a column the plain product takes in one step.
    const UNROLL: usize;
    /// How many output columns it makes in one pass.
    const ROWS: usize;
    type Vector: Copy;
    /// A field element, in the form that `mul` wants.
    type Factor: Copy;

    fn zero(self) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn factor(self, element: u8) -> Self::Factor;
    fn mul(self, vector: Self::Vector, factor: Self::Factor) -> Self::Vector;
}

/// Reads the vector at byte `at` of a column.
///
/// # Safety
/// `at + I::WIDTH` is at most the column's length.
#[inline(always)]
unsafe fn load<I: Isa>(column: &[u8], at: usize) -> I::Vector {
    const { assert!(size_of::<I::Vector>() == I::WIDTH) };
    debug_assert!(at + I::WIDTH <= column.len());
    // SAFETY: the bytes are in the column, by the contract, and any bytes make a vector.
    unsafe { column.as_ptr().add(at).cast::<I::Vector>().read_unaligned() }
}

/// Writes the vector at byte `at` of a column.
///
/// # Safety
/// `at + I::WIDTH` is at most the column's length.
#[inline(always)]
unsafe fn store<I: Isa>(column: &mut [u8], at: usize, vector: I::Vector) {
    debug_assert!(at + I::WIDTH <= column.len());
    // SAFETY: the bytes are in the column, by the contract.
    unsafe { column.as_mut_ptr().add(at).cast::<I::Vector>().write_unaligned(vector) }
}

/// How a [`KernelJob`] gets its outputs from its inputs.
#[derive(Clone, Copy)]
enum Method<'a> {
    /// `outputs[r] = Σ rows[r][j] · inputs[j]`, plus the old `outputs[r]` if `add`.
    Product { rows: &'a [Row], first_factor: usize, add: bool },
    /// The outputs are parity columns 0, 1, … of the inputs, by tiles of this size.
    Fft { tile: usize },
}

struct KernelJob<'a, 'b> {
    method: Method<'a>,
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    /// Which bytes of each column: a whole number of vectors.
    bytes: Range<usize>,
}

/// Defines an instruction set's entry points. Each algorithm is compiled in a function of its
/// own, so that a small job does not pay for the stack frame of a large one.
macro_rules! kernel {
    ($name:literal, $isa:ident, $available:expr, $costs:expr $(, $features:literal)?) => {
        pub(super) static KERNEL: super::Implementation = super::Implementation {
            name: $name,
            width: <$isa as Isa>::WIDTH,
            costs: $costs,
            available: || $available,
            product,
            fft,
        };

        $(#[target_feature(enable = $features)])?
        fn product(job: super::KernelJob) {
            super::product::run($isa(()), job)
        }

        $(#[target_feature(enable = $features)])?
        fn fft(job: super::KernelJob) {
            super::fft::run($isa(()), job)
        }
    };
}
use kernel;

struct Implementation {
    name: &'static str,
    width: usize,
    costs: fft::Costs,
    available: fn() -> bool,
    /// These two may be called only if `available()`.
    product: unsafe fn(KernelJob),
    fft: unsafe fn(KernelJob),
}

/// Fastest first.
static IMPLEMENTATIONS: &[&Implementation] = &[
    #[cfg(target_arch = "x86_64")]
    &gfni_avx512::KERNEL,
    #[cfg(target_arch = "x86_64")]
    &gfni_avx2::KERNEL,
    #[cfg(target_arch = "x86_64")]
    &avx2::KERNEL,
    #[cfg(target_arch = "x86_64")]
    &ssse3::KERNEL,
    #[cfg(target_arch = "aarch64")]
    &neon::KERNEL,
    &portable::KERNEL,
];

/// Field arithmetic in an instruction set that this CPU has. All kernels give the same bytes.
///
/// The default is the fastest. Parse a name to get another: `gfni-avx512`, `gfni-avx2`, `avx2`,
/// `ssse3`, `neon` or `portable`.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Implementation);

impl Kernel {
    /// The kernels that this CPU can run, fastest first.
    pub fn available() -> impl Iterator<Item = Kernel> {
        IMPLEMENTATIONS.iter().filter(|kernel| (kernel.available)()).map(|kernel| Kernel(kernel))
    }

    /// Sets `outputs[r]` to the sum of `rows[r][j] · inputs[j]`. All columns have one length.
    pub(crate) fn multiply(self, rows: &[Row], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run(Method::Product { rows, first_factor: 0, add: false }, inputs, outputs);
    }

    /// Fills `parity` with parity columns 0, 1, … of `media`, in the cheapest way for the shape.
    pub(crate) fn encode(self, media: &[&[u8]], parity: &mut [&mut [u8]]) {
        match self.0.costs.best_tile(media.len(), parity.len()) {
            Some(tile) => self.encode_by_tiles(tile, media, parity),
            None => self.multiply(&CAUCHY, media, parity),
        }
    }

    fn encode_by_tiles(self, tile: usize, media: &[&[u8]], parity: &mut [&mut [u8]]) {
        let (tiled, corner) = media.split_at(fft::tiled_columns(tile, media.len(), parity.len()));
        self.run(Method::Fft { tile }, tiled, parity);
        if !corner.is_empty() {
            let method = Method::Product { rows: &CAUCHY, first_factor: tiled.len(), add: true };
            self.run(method, corner, parity);
        }
    }

    /// Does whole vectors with this kernel, and the odd bytes at the end with the portable one.
    fn run(self, method: Method, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = outputs.first().map_or(0, |column| column.len());
        let whole = len & !(self.0.width - 1);
        for (kernel, bytes) in [(self.0, 0..whole), (&portable::KERNEL, whole..len)] {
            let entry = match method {
                _ if bytes.is_empty() => continue,
                Method::Product { .. } => kernel.product,
                Method::Fft { .. } => kernel.fft,
            };
            // SAFETY: a `Kernel` is made only of an available implementation, and the portable
            // one needs nothing of the CPU.
            unsafe { entry(KernelJob { method, inputs, outputs, bytes }) };
        }
    }
}

impl KernelJob<'_, '_> {
    /// Establishes what the algorithms' loads and stores rely on.
    #[inline(always)]
    fn assert_bounds<I: Isa>(&self) {
        let end = self.bytes.end;
        assert!(self.bytes.len().is_multiple_of(I::WIDTH));
        assert!(self.inputs.iter().fold(true, |ok, column| ok & (column.len() >= end)));
        assert!(self.outputs.iter().fold(true, |ok, column| ok & (column.len() >= end)));
    }
}

impl Default for Kernel {
    fn default() -> Self {
        Self::available().next().unwrap_or(Kernel(&portable::KERNEL))
    }
}

impl FromStr for Kernel {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::available().find(|kernel| kernel.0.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names: Vec<&str> = Self::available().map(|kernel| kernel.0.name).collect();
            Error::Kernel { name: name.to_owned(), available: names.join(", ") }
        })
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for Kernel {}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0.name)
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests;
