//! Memory for columns, under one budget. Buffers are reused, so steady traffic allocates nothing.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crate::block::CoarseWorkspace;
use crate::kernel::cache::prefetch;

/// Columns start on a cache line and are padded to whole lines, the widest vector of any kernel.
pub(crate) const LINE: usize = 64;

/// Buffer sizes: for an MTU of 1,500, for a 4 KiB frame, and for a jumbo frame. Each is an odd
/// number of lines, which spreads the same row of many columns over the cache.
const SIZES: [usize; 3] = [27 * LINE, 65 * LINE, 153 * LINE];

/// Bytes counted against a [`Pool`] until this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    allocated: Arc<AtomicUsize>,
    bytes: usize,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.allocated.fetch_sub(self.bytes, Relaxed);
    }
}

/// Aligned bytes from a [`Pool`]. A reused buffer keeps its old contents.
#[derive(Debug)]
pub(crate) struct Buffer(Box<BufferStorage<[u8]>>);

/// The reservation is beside the bytes, where it is touched only when they are made and dropped.
#[derive(Debug)]
#[repr(C, align(64))]
struct BufferStorage<T: ?Sized> {
    _reservation: OwnLine,
    bytes: T,
}

#[derive(Debug)]
#[repr(align(64))]
struct OwnLine {
    _reservation: Reservation,
}

impl Buffer {
    fn new<const SIZE: usize>(_reservation: Reservation) -> Self {
        Self(Box::new(BufferStorage { _reservation: OwnLine { _reservation }, bytes: [0; SIZE] }))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes
    }
}

/// How much of the budget a request may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quota {
    /// For what is kept only in case it turns out to be of use.
    Half,
    /// For the packets and the parity of a block.
    Full,
}

/// The memory that the encoders and decoders of one thread share.
///
/// When the budget is used up, media still passes, unprotected.
#[derive(Debug)]
pub struct Pool {
    budget: usize,
    allocated: Arc<AtomicUsize>,
    free: [Vec<Buffer>; SIZES.len()],
    free_bytes: usize,
    /// Made when SLEP first needs it. The longest packet bounds its size.
    coarse_workspace: Option<Box<CoarseWorkspace>>,
}

impl Pool {
    /// A pool that grows on demand to `budget` bytes.
    pub fn new(budget: usize) -> Self {
        Self {
            budget,
            allocated: Arc::default(),
            free: Default::default(),
            free_bytes: 0,
            coarse_workspace: None,
        }
    }

    pub(crate) fn coarse_workspace(&mut self) -> &mut Option<Box<CoarseWorkspace>> {
        &mut self.coarse_workspace
    }

    /// Bytes that flows are using now.
    #[inline]
    pub fn in_use(&self) -> usize {
        self.allocated.load(Relaxed).saturating_sub(self.free_bytes)
    }

    /// Whether so much is held that a column has left the core's cache by the time it is coded.
    #[inline]
    pub(crate) fn exceeds_cpu_cache(&self) -> bool {
        self.in_use() > 768 << 10
    }

    /// Whether cached blocks should be dropped, so that open blocks still find room.
    pub(crate) fn is_crowded(&self) -> bool {
        self.in_use() > self.budget / 4 * 3
    }

    #[inline]
    fn allows(&self, bytes: usize, quota: Quota) -> bool {
        let limit = if quota == Quota::Half { self.budget / 2 } else { self.budget };
        self.in_use() + bytes <= limit
    }

    /// Counts memory that is held outside buffers.
    pub(crate) fn reserve(&mut self, bytes: usize, quota: Quota) -> Option<Reservation> {
        self.allows(bytes, quota).then(|| self.allocate(bytes))
    }

    fn allocate(&mut self, bytes: usize) -> Reservation {
        // Free idle buffers if the new memory would otherwise go over the budget.
        for (free, size) in self.free.iter_mut().zip(SIZES) {
            while self.allocated.load(Relaxed) + bytes > self.budget && free.pop().is_some() {
                self.free_bytes -= size;
            }
        }
        self.allocated.fetch_add(bytes, Relaxed);
        Reservation { allocated: self.allocated.clone(), bytes }
    }

    /// A buffer of at least `len` bytes, unless that is too large or over the budget.
    #[inline(always)]
    pub(crate) fn take(&mut self, len: usize, quota: Quota) -> Option<Buffer> {
        let class = SIZES.iter().position(|&size| size >= len)?;
        if !self.allows(SIZES[class], quota) {
            return None;
        }
        if let Some(buffer) = self.free[class].pop() {
            self.free_bytes -= SIZES[class];
            if self.exceeds_cpu_cache()
                && let Some(next) = self.free[class].last()
            {
                prefetch(&next[..len]);
            }
            return Some(buffer);
        }
        Some(self.new_buffer(class))
    }

    #[cold]
    fn new_buffer(&mut self, class: usize) -> Buffer {
        let reservation = self.allocate(SIZES[class]);
        match class {
            0 => Buffer::new::<{ SIZES[0] }>(reservation),
            1 => Buffer::new::<{ SIZES[1] }>(reservation),
            _ => Buffer::new::<{ SIZES[2] }>(reservation),
        }
    }

    #[inline(always)]
    pub(crate) fn give(&mut self, buffer: Buffer) {
        if let Some(class) = SIZES.iter().position(|&size| size == buffer.len()) {
            self.free_bytes += SIZES[class];
            self.free[class].push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_holds_and_idle_buffers_make_way() {
        let mut pool = Pool::new(10 * SIZES[0]);
        let mut taken: Vec<_> = std::iter::from_fn(|| pool.take(1000, Quota::Half)).collect();
        assert_eq!(taken.len(), 5);
        taken.extend(std::iter::from_fn(|| pool.take(1000, Quota::Full)));
        assert_eq!(taken.len(), 10);
        assert!(taken.iter().all(|buffer| buffer.as_ptr().addr() % LINE == 0));
        taken.into_iter().for_each(|buffer| pool.give(buffer));

        let jumbo = pool.take(9000, Quota::Full).unwrap();
        assert!(pool.allocated.load(Relaxed) <= 10 * SIZES[0]);
        drop(jumbo);
        assert_eq!(pool.in_use(), 0);
    }
}
