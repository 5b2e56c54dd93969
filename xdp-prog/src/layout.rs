//! What the program and user space agree on.

/// Receive queues that a port may have.
pub const MAX_QUEUES: usize = 256;

/// VLAN tags that a steered frame may have.
pub const MAX_TAGS: usize = 3;

/// IPv6 extension headers that a steered frame may have.
pub const MAX_EXTENSIONS: usize = 8;

/// The key of the `DESTINATIONS` trie: an IPv6 address, or an IPv4 address mapped into IPv6. Its
/// value is an index into `PORT_SETS`.
pub type Address = [u8; 16];

/// One bit for each UDP port: port `p` is bit `p % 64` of word `p / 64`.
pub type PortSet = [u64; 1024];

/// The one entry of the `STATE` map, which user space maps into its memory.
pub type State = [u64; 8 * (1 + MAX_QUEUES)];

/// The word of [`State`] with the monotonic time, in nanoseconds, at which steering stops.
pub const ALIVE_UNTIL: usize = 0;
/// The word that is zero while a port is down or blocked.
pub const OPEN: usize = 1;
/// The word with the length of the longest frame that the sockets can take.
pub const MAX_FRAME: usize = 2;

/// Why a frame went to the bridge.
#[derive(Debug, Clone, Copy)]
pub enum Pass {
    /// It belongs to no selected flow.
    Other,
    /// It is an IP fragment to a selected address.
    Fragment,
    /// It is longer than [`MAX_FRAME`].
    TooLarge,
    /// The workers are not running, a port is closed, or the frame's queue has no socket.
    Bypass,
}

impl Pass {
    /// The word of [`State`] that counts such frames. Each queue has a cache line of its own.
    pub const fn counter(self, queue: usize) -> usize {
        8 * (1 + queue % MAX_QUEUES) + self as usize
    }
}

/// The helper number that stands for `bpf_xdp_metadata_rx_vlan_tag`. That function's id differs
/// from kernel to kernel, so the loader fills it in.
pub const VLAN_TAG_CALL: i32 = 0x7ec0_0001;
