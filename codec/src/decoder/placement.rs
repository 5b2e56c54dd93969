//! Where a rebuilt RTP packet goes. It may have arrived after all, and been put somewhere else.

use super::{
    buffer::ReorderBuffer,
    context::Context,
    fec::{ListedBlock, Placement},
    slot::{RebuiltPacket, ReceivedPacket},
    ts::TsFlow,
};
use crate::sequence::ExtendedSeq;

pub(crate) struct RtpPlacement<'a, F> {
    /// Takes a packet's number and check value.
    pub is_in_another_run: F,
    pub ts: &'a mut TsFlow,
}

impl<F: Fn(ExtendedSeq, u32) -> bool> Placement for RtpPlacement<'_, F> {
    fn place(
        &mut self,
        packet: RebuiltPacket,
        block: &ListedBlock,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> bool {
        let RebuiltPacket { number, check, .. } = packet;
        if (self.is_in_another_run)(number, check) {
            // It came around a restart, and was taken for the other run's, which sends it.
            let column = Some(packet.column);
            let sent = ReceivedPacket { time: cx.now, order: 0, check, column, sent: true };
            buffer.insert(number, sent, cx);
            return true;
        }
        // In a flow that has just had plain media, it may also have been taken for that.
        self.ts.place(packet, block, buffer, cx)
    }
}
