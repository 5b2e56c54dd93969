//! The sizes of a UMEM's frames and of its rings.

/// What the kernel keeps in front of each frame.
const HEADROOM: usize = 256;

/// An Ethernet header, and two tags, which a port's MTU does not count.
const LINK_OVERHEAD: usize = 22;

/// What a NIC may write beside a frame: igb's and igc's time stamps, and the frame check sequence.
const NIC_OVERHEAD: usize = 32 + 4;

/// Frames that the kernel may have steered and not yet shown in an RX ring: two rounds of NAPI.
const IN_FLIGHT: usize = 128;

#[derive(Debug, Clone, Copy)]
pub struct Layout {
    /// 2,048 or 4,096.
    pub frame_size: usize,
    /// Entries in each RX ring: a power of two.
    pub ring: usize,
    pub zero_copy: bool,
    pub huge_pages: bool,
    pub busy_poll: bool,
}

impl Layout {
    /// The largest MTU for zero-copy. There the NIC writes all of a queue's traffic into the UMEM,
    /// so a frame that does not fit cannot be left to the bridge: it is cut or dropped.
    pub const MAX_ZERO_COPY_MTU: usize = nic_buffer(4096) - NIC_OVERHEAD - LINK_OVERHEAD;

    /// The largest MTU whose frames can all be steered, in copy mode.
    pub const MAX_MTU: usize = 4096 - HEADROOM - LINK_OVERHEAD;

    /// The smallest frames that take all that a port with this MTU receives, or else the largest.
    pub fn frame_size_for(mtu: usize, zero_copy: bool) -> usize {
        let room = if zero_copy { nic_buffer(2048) - NIC_OVERHEAD } else { 2048 - HEADROOM };
        if mtu + LINK_OVERHEAD <= room { 2048 } else { 4096 }
    }

    /// The longest frame that fits.
    pub fn max_frame(&self) -> usize {
        self.frame_size - HEADROOM
    }

    /// The frames of a queue that are never steered. In zero-copy they fill the NIC's own ring of
    /// `nic_ring` descriptors, and go back there when XDP has passed what they held. So the queue
    /// goes on receiving while its worker does nothing.
    pub fn reserve(&self, nic_ring: usize) -> usize {
        (IN_FLIGHT + if self.zero_copy { nic_ring } else { 0 }).min(self.ring / 2)
    }
}

/// igb, igc and ixgbe tell the NIC a buffer's size in whole KiB, rounded down.
const fn nic_buffer(frame_size: usize) -> usize {
    (frame_size - HEADROOM) / 1024 * 1024
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_size_frame_fits_a_buffer_that_was_rounded_down() {
        assert_eq!((nic_buffer(2048), nic_buffer(4096)), (1024, 3072));
        assert_eq!(Layout::frame_size_for(1500, true), 4096);
        assert_eq!(Layout::frame_size_for(1500, false), 2048);
        assert_eq!(Layout::frame_size_for(1771, false), 4096);
        assert_eq!(Layout::MAX_ZERO_COPY_MTU, 3014);
    }
}
