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
/// The word that is nonzero if the sockets can take a frame that lies in several buffers.
pub const TAKES_MULTI_BUFFER: usize = 3;

/// The first of a queue's words. Each queue has a cache line of its own.
const fn queue_words(queue: usize) -> usize {
    8 * (1 + queue % MAX_QUEUES)
}

/// The word that counts the frames which were steered from a queue.
pub const fn steered(queue: usize) -> usize {
    queue_words(queue) + 6
}

/// The word with the count of [`steered`] frames at which a queue's rings would be full. The
/// program stops there, so the NIC keeps frames to receive into however long a worker hangs.
pub const fn steering_limit(queue: usize) -> usize {
    queue_words(queue) + 7
}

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
    /// Its queue has reached its [`steering_limit`].
    RingFull,
}

impl Pass {
    /// The word of [`State`] that counts such frames.
    pub const fn counter(self, queue: usize) -> usize {
        queue_words(queue) + self as usize
    }
}

/// The helper number that stands for `bpf_xdp_metadata_rx_vlan_tag`. That function's id differs
/// from kernel to kernel, so the loader fills it in.
pub const VLAN_TAG_CALL: i32 = 0x7ec0_0001;
