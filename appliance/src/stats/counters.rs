//! Every counter is declared here, once. Their names are in the JSON and the metrics, so they may
//! not change. `docs/reference.md` explains them.

use fecwire_codec::{DecoderCounters, EncoderCounters};
use serde::Serialize;

macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
        pub struct $name { $($(#[$field_doc])* pub $field: u64,)* }

        impl std::ops::AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                $(self.$field += other.$field;)*
            }
        }

        impl $name {
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field)),*].into_iter()
            }
        }
    };
}
pub(super) use counters;

counters! {
    /// One flow's packets. The codec's counters of the same names say what they mean.
    FlowCounters {
        received,
        repaired,
        lost,
        late,
        duplicates,
        parity,
        failed_blocks,
        blocks,
        split_blocks,
        never_sent,
        unprotected,
        not_media,
        stray_parity,
        rejected_repairs,
        supplied,
        /// Packets that answered a NACK.
        retransmitted,
        /// Times that a decoder asked for a block's parity.
        requests,
        /// Repair packets that came by unicast, whether or not they were still needed.
        taken_from_peers,
        taken_from_server,
        approximated,
        coarsened,
        exact_blocks,
        ignored_parity,
        /// Times that an RTP sender started again, or that another took its place.
        restarts,
    }
}

counters! {
    /// Frames that went through untouched and outside any flow, by reason.
    PassCounters {
        /// Not selected.
        other,
        /// Selected, but neither RTP nor MPEG-TS.
        not_media,
        fragments,
        /// Too large for a socket's frame, or cut short in a capture.
        too_large,
        /// The flow table was full.
        flow_limit,
        /// The box was acting as a wire.
        bypassed,
        /// The worker that owns the flow could take no more.
        handover_full,
        /// Its worker had fallen a whole ring behind, so it took the bridge.
        ring_full,
        /// It was steered, but reached the worker cut short or with lengths that do not agree.
        unreadable,
    }
}

counters! {
    /// Frames that the box dropped, by reason.
    DropCounters {
        damaged_parity,
        unknown_parity_version,
        /// ST 2022-1 parity for a column of a matrix that has over 4,096 packets.
        matrix_too_large,
        /// Parity for a flow that the table had no room for.
        parity_over_flow_limit,
        /// Parity given up to keep media moving.
        shed_parity,
        /// The RX ring was full or the fill ring empty.
        rx_overrun,
        /// The TX ring stayed full.
        tx_full,
        /// The driver refused the frame.
        tx_refused,
        /// The out port was down or blocked.
        port_closed,
        /// Parity that `impair` lost on purpose.
        impaired_parity,
        /// `impair` had no memory left to delay it.
        delay_queue_full,
        /// It came to a relay from a source that `--flow` does not name.
        other_source,
        /// The NIC had no buffer for it. This counts any traffic on the ports.
        nic_overrun,
        /// After a hang, it was older than `--latency`.
        stale,
    }
}

counters! {
    /// What happened to a live box.
    EventCounters {
        /// Times that a worker restarted its flows, because frames had bypassed the box.
        resumptions,
        /// Times that a port went down or was blocked.
        port_closures,
        /// Frames that came on one worker's queue for another's flow.
        handovers,
        /// UMEM frames that were in no ring or list at the end. Always zero.
        leaked_frames,
    }
}

counters! {
    /// What became of the datagrams on the repair socket, and of what they asked for.
    ControlCounters {
        accepted,
        /// Queries that the server passed on to peers.
        referred,
        malformed,
        /// The key was wrong.
        unauthenticated,
        replayed,
        /// Authentic, but its sender has yet to show that it is at that address.
        challenged,
        /// A NACK from outside `--nack-allow`.
        not_allowed,
        /// Packets that a NACK asked for by an SSRC which several channels have.
        ambiguous,
        /// There were too many sessions or requesters, or the outbox was full.
        over_limit,
        /// Requests for blocks and packets that are not held, and replies that came too late.
        late,
        /// Packets that `--repair-budget` or `--peer-upload` kept back.
        over_budget,
        /// Datagrams that the kernel would not send, as when there is no route.
        unsent,
    }
}

impl DropCounters {
    /// Frames that a cable in the box's place would have carried.
    pub fn by_the_box(&self) -> u64 {
        self.rx_overrun + self.tx_full + self.tx_refused + self.nic_overrun + self.stale
    }
}

impl From<EncoderCounters> for FlowCounters {
    fn from(counters: EncoderCounters) -> Self {
        Self {
            received: counters.received,
            duplicates: counters.duplicates,
            not_media: counters.not_media,
            unprotected: counters.unprotected,
            blocks: counters.blocks,
            split_blocks: counters.split_blocks,
            parity: counters.parity,
            supplied: counters.supplied,
            coarsened: counters.coarsened,
            exact_blocks: counters.exact_blocks,
            ..Self::default()
        }
    }
}

impl From<DecoderCounters> for FlowCounters {
    fn from(counters: DecoderCounters) -> Self {
        Self {
            received: counters.received,
            repaired: counters.repaired,
            approximated: counters.approximated,
            coarsened: counters.coarsened,
            ignored_parity: counters.ignored_parity,
            lost: counters.lost,
            late: counters.late,
            duplicates: counters.duplicates,
            parity: counters.parity,
            failed_blocks: counters.failed_blocks,

            never_sent: counters.never_sent,
            unprotected: counters.unprotected,
            not_media: counters.not_media,
            stray_parity: counters.stray_parity,
            rejected_repairs: counters.rejected_repairs,
            restarts: counters.restarts,
            ..Self::default()
        }
    }
}
