//! What a decoder gives back: its events and its counters.

#[cfg(doc)]
use crate::{Decoder, Scheme};
use crate::{Nanos, Packet};

/// What a [`Decoder`] gives back. Packets come in the order in which to send them.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Send the packet that this call to [`Decoder::media`] was given.
    Forward,
    /// Send a packet that was held.
    #[non_exhaustive]
    Release {
        /// The packet, as it came.
        packet: Packet<'a>,
        /// When it came.
        arrived: Nanos,
    },
    /// Send a packet that was rebuilt and verified. With [`Scheme::Slep`] alone, it may be a stand-in.
    #[non_exhaustive]
    Repaired {
        /// The payload, with the head of another packet of its block.
        packet: Packet<'a>,
        /// How many numbers this packet is after that one.
        distance: i16,
        /// The time from noticing the loss to having the packet.
        delay: Nanos,
    },
    /// The path lost this many media packets in a row, whether or not they were repaired.
    LossBurst(u64),
}

/// What a [`Decoder`] has seen and done. Losses are counted when they are final, about half a
/// second after the latency has passed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DecoderCounters {
    /// Media packets that arrived, each counted once.
    pub received: u64,
    /// Packets that were rebuilt.
    pub repaired: u64,
    /// With SLEP: lost packets in whose places a coarse copy was sent. They are not in `repaired`.
    pub approximated: u64,
    /// With SLEP: received packets whose coarse copy was made.
    pub coarsened: u64,
    /// Without SLEP: packets of its parity, which were not used. They are not in `parity`.
    pub ignored_parity: u64,
    /// Packets that neither arrived nor were rebuilt in time.
    pub lost: u64,
    /// Received packets that came after their turn, and left out of order.
    pub late: u64,
    /// Dropped copies of packets that had been received or repaired.
    pub duplicates: u64,
    /// Sequence numbers that were missing before the encoder.
    pub never_sent: u64,
    /// Datagrams that are neither RTP nor MPEG-TS. They keep their place among the others.
    pub not_media: u64,
    /// Received packets that could not be kept: too large, or over the memory budget.
    pub unprotected: u64,
    /// Parity packets that arrived.
    pub parity: u64,
    /// Those of them that fit no media of this flow, or no memory.
    pub stray_parity: u64,
    /// Blocks of which some parity arrived, and that still lost a packet.
    pub failed_blocks: u64,
    /// Repairs that were thrown away because they failed verification.
    pub rejected_repairs: u64,
    /// Gaps in the sequence numbers, less the packets that then filled them. This is known at
    /// once, but includes what was never sent, and is zero for plain media.
    pub missed: u64,
    /// Times that an RTP sender started again, or that another took its place.
    pub restarts: u64,
}
