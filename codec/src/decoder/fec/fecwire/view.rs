//! Shows a listed block to the parts that keep it for others, or repair it with their help.

use super::{ListedBlock, copies::CoarseCopies};
use crate::{
    block::{BlockView, Retention, ViewedPacket},
    decoder::{context::Context, window::Window},
};

pub(crate) fn view_of<'a>(block: &'a ListedBlock, window: &'a Window) -> BlockView<'a> {
    let packet = |(j, number)| ViewedPacket {
        offset: (number - block.base()) as u16,
        held: match block.copies() {
            Some(copies) => copies.get(j),
            None => window.get(number).and_then(|slot| slot.check().zip(slot.column())),
        },
    };
    let recipe = block.copies().map_or(&[][..], CoarseCopies::recipe);
    BlockView {
        header: block.header(),
        recipe,
        packets: block.numbers().enumerate().map(packet).collect(),
    }
}

/// Copies what the window has of a block into the cache, if the decoder has one.
#[inline]
pub(super) fn keep(block: &ListedBlock, window: &Window, is_verified: bool, cx: &mut Context) {
    if cx.repair.retention != Retention::default() {
        let cache = cx.cache.get_or_insert_default();
        cache.keep(cx.now, &view_of(block, window), is_verified, cx.pool);
    }
}
