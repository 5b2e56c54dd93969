//! Fetching ahead. With many flows, waiting for memory is most of the work.

use std::ptr;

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
    for address in (start & !(LINE - 1)..start + len).step_by(LINE) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has the instruction, and it accepts any address.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(ptr::without_provenance(address));
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}
