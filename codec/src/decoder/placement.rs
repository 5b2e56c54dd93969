//! Where a rebuilt packet goes. It may have arrived after all, and been put somewhere else: around
//! a restart, or when the encoder and the decoder disagree about the flow's kind.
//!
//! Invariant: a packet that arrived is sent by whatever holds it, and never as a repair too.

use super::{
    buffer::ReorderBuffer,
    context::Context,
    fec::{ListedBlock, Placement},
    slot::{RebuiltPacket, ReceivedPacket},
    ts::TsFlow,
};
use crate::{
    Pool,
    column::Column,
    media::{Media, RtpHeader},
};

pub(crate) struct FlowPlacement<'a, F> {
    /// Takes a packet's source and sequence number, and its check value.
    pub is_in_another_run: F,
    pub ts: &'a mut TsFlow,
    pub is_plain: bool,
}

impl<F: Fn(Media, u32) -> bool> Placement for FlowPlacement<'_, F> {
    fn pad_twins(&mut self, length: usize, pool: &mut Pool) {
        if self.is_plain {
            self.ts.pad_twins(length, pool);
        }
    }

    fn twin<'a>(
        &'a self,
        block: &ListedBlock,
        columns: &[Option<&'a Column>],
        j: usize,
    ) -> Option<&'a Column> {
        self.is_plain.then(|| self.ts.twin(block, columns, j))?
    }

    #[inline]
    fn place(
        &mut self,
        packet: RebuiltPacket,
        block: &ListedBlock,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> bool {
        let RebuiltPacket { number, check, .. } = packet;
        let header = RtpHeader::parse(packet.column.packet().payload);
        let has_arrived = buffer.window().is_missing(number)
            && (header.is_some_and(|header| (self.is_in_another_run)(header.media(), check))
                || !self.is_plain && self.ts.find_original(&packet).is_some()
                || cx.untracked.find(check, self.is_plain, cx.now));
        if has_arrived {
            let second_check = buffer.second_check(packet.column.packet().payload);
            let column = Some(packet.column);
            let sent =
                ReceivedPacket { time: cx.now, order: 0, check, second_check, column, sent: true };
            buffer.insert(number, sent, cx);
            true
        } else if self.is_plain {
            self.ts.place(packet, block, buffer, cx)
        } else {
            buffer.insert_rebuilt(packet, cx)
        }
    }
}
