//! A copy of the flow's latest null datagram. Null datagrams are nearly always identical, so this
//! copy can stand in for one that is lost, with no parity.
//!
//! Invariant: only a null datagram is ever offered as a twin. Any other packet that shares a lost
//! packet's check value may do so by chance, and would then pass verification.

use crate::{
    Packet, Pool,
    column::Column,
    decoder::{
        context::Context,
        fec::ListedBlock,
        slot::{Slot, SlotState},
    },
    media::is_null_datagram,
    pool::Quota,
};

#[derive(Debug, Default)]
pub(super) struct NullTemplate {
    /// With its check value.
    kept: Option<(u32, Column)>,
    /// Whether the flow has had null datagrams that differ.
    varies: bool,
    /// Whether it is padded to the length of the block that is being repaired.
    is_padded: bool,
}

impl NullTemplate {
    /// Takes note of a null datagram that has arrived.
    pub fn observe(&mut self, packet: Packet, check: u32, cx: &mut Context) {
        if self.check() != Some(check) {
            self.varies |= self.kept.is_some();
            self.forget(cx.pool);
            self.kept =
                Column::media(packet, check, cx.pool, Quota::Full).map(|copy| (check, copy));
        }
    }

    pub fn forget(&mut self, pool: &mut Pool) {
        if let Some((_, column)) = self.kept.take() {
            column.recycle(pool);
        }
    }

    fn check(&self) -> Option<u32> {
        self.kept.as_ref().map(|kept| kept.0)
    }

    /// The check value of the flow's null datagrams, if they have all had the same.
    pub fn only_check(&self) -> Option<u32> {
        self.check().filter(|_| !self.varies)
    }

    /// The order of a slot's packet, if that is an anchor. Null datagrams are interchangeable, so
    /// when one came says nothing about its slot.
    pub fn anchor_order(&self, slot: &Slot) -> Option<u64> {
        match slot.state() {
            SlotState::Received { order, .. } if slot.check() != self.check() => Some(order),
            _ => None,
        }
    }

    pub fn pad(&mut self, length: usize, pool: &mut Pool) {
        self.is_padded = self.kept.as_mut().is_some_and(|(_, column)| column.pad(length, pool));
    }

    /// A null datagram with the fingerprint of column `j`: one of the block's own, or the copy.
    pub fn twin<'a>(
        &'a self,
        block: &ListedBlock,
        columns: &[Option<&'a Column>],
        j: usize,
    ) -> Option<&'a Column> {
        let print = *block.fingerprints().get(j)?;
        let mut others =
            columns.iter().zip(block.fingerprints()).filter(|_| block.has_whole_list());
        let in_block = others.find_map(|(&column, &own)| column.filter(|_| own == print));
        let kept =
            self.kept.as_ref().filter(|(check, _)| self.is_padded && check & block.mask() == print);
        in_block.filter(|twin| is_null_datagram(twin.packet().payload)).or(kept.map(|kept| &kept.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::{Fixture, column, listed, plain};

    #[test]
    fn only_null_datagrams_have_twins() {
        Fixture::default().at(0, |cx| {
            let (_, blocks) = listed("AANN", cx);
            let block = blocks.first_unmatched().unwrap();
            let [a, null] = ["A", "N"].map(|letter| column(&plain(letter)[0], cx));
            let mut template = NullTemplate::default();
            let columns = [Some(&a), None, Some(&null), None];
            assert!(template.twin(block, &columns, 1).is_none());
            assert!(template.twin(block, &columns, 3).is_some());
            assert!(template.twin(block, &[None; 4], 3).is_none());
            template.observe(null.packet(), block.fingerprints()[3], cx);
            template.pad(null.len(), cx.pool);
            assert!(template.twin(block, &[None; 4], 3).is_some());
        });
    }
}
