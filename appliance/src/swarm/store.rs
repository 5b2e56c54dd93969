//! The bytes of the packets that a node holds. A freed place is used again, so nothing is allocated
//! once the stream is steady.

use super::packet::{TS_SIZE, TsBytes};

#[derive(Debug, Clone, Copy, Default)]
pub struct StoreIndex(u32);

#[derive(Default)]
pub struct PacketStore {
    packets: Vec<TsBytes>,
    free: Vec<StoreIndex>,
}

impl PacketStore {
    /// Keeps a packet, or fewer bytes than that.
    pub fn put(&mut self, bytes: &[u8]) -> StoreIndex {
        let index = self.free.pop().unwrap_or_else(|| {
            self.packets.push([0; TS_SIZE]);
            StoreIndex(self.packets.len() as u32 - 1)
        });
        self.packets[index.0 as usize][..bytes.len()].copy_from_slice(bytes);
        index
    }

    pub fn get(&self, index: StoreIndex) -> &TsBytes {
        &self.packets[index.0 as usize]
    }

    pub fn free(&mut self, index: StoreIndex) {
        self.free.push(index);
    }

    pub fn in_use(&self) -> usize {
        self.packets.len() - self.free.len()
    }
}
