//! Fetching ahead. With many flows, waiting for memory is most of the work.
//!
//! A core can wait for only some twenty cache lines at once, and AMD's drop the prefetches that
//! come beyond that. So a few lines are asked for at a time, with other work in between.

use std::{mem::MaybeUninit, ptr};

use crate::pool::LINE;

/// Starts to bring a value into the cache.
#[inline(always)]
pub fn prefetch<T: ?Sized>(value: &T) {
    fetch(ptr::from_ref(value).addr(), size_of_val(value));
}

/// The same for a list's last item and the place after it, where the next will be written.
#[inline(always)]
pub(crate) fn prefetch_after<T>(last: Option<&T>) {
    if let Some(last) = last {
        fetch(ptr::from_ref(last).addr(), 2 * size_of::<T>());
    }
}

#[inline(always)]
fn fetch(start: usize, len: usize) {
    (start & !(LINE - 1)..start + len).step_by(LINE).for_each(fetch_line);
}

#[inline(always)]
fn fetch_line(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it accepts any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Reads a byte of each line of a value. Unlike a prefetch that is never dropped, so it is for
/// many lines that are needed at once.
#[inline(always)]
pub(crate) fn touch<T: ?Sized>(value: &T) {
    let start = ptr::from_ref(value).cast::<MaybeUninit<u8>>();
    for offset in (0..size_of_val(value)).step_by(LINE) {
        // SAFETY: the byte is part of the value, and need not be initialised.
        unsafe { start.add(offset).read_volatile() };
    }
}
