//! Which of a worker's flows an SSRC names. It is rebuilt now and then, so that no datagram can
//! make the worker look through all of them.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::RepairCommand;
use crate::{
    MICROSECOND, MILLISECOND, Nanos, SECOND,
    frame::{Address, FlowKey},
};

const REFRESH: Nanos = 250 * MILLISECOND;

/// Who last sent RTP with an SSRC.
#[derive(Debug)]
pub struct SsrcOwner {
    channel: (Address, u16),
    seen: Nanos,
    /// Until when another channel is taken to have it too.
    contested: Nanos,
}

/// The claims of all workers. A NACK names only an SSRC, so one that two channels have gets no
/// answer: that could be the other channel's packet.
pub type SsrcRegistry = Arc<Mutex<HashMap<u32, SsrcOwner>>>;

#[derive(Debug, Default)]
pub struct SsrcIndex {
    /// SSRCs in order, each with its flow's place in the table. Media that is contested has none.
    parity: Vec<(u32, Option<usize>)>,
    media: Vec<(u32, Option<usize>)>,
    refreshed: Nanos,
}

/// A flow's place and key, the SSRC of its parity, and that of its media if it is RTP.
pub type IndexedStream<'a> = (usize, &'a FlowKey, u32, Option<u32>);

impl SsrcIndex {
    /// After a miss it is due sooner, but never so soon that rebuilding takes much of the time.
    #[inline]
    pub fn is_due(&self, now: Nanos, missed: bool) -> bool {
        let soon = MILLISECOND + 20 * MICROSECOND * self.parity.len() as Nanos;
        now >= self.refreshed + if missed { soon.min(REFRESH) } else { REFRESH }
    }

    /// It is put off while another worker has the claims.
    pub fn refresh<'a>(
        &mut self,
        now: Nanos,
        streams: impl Iterator<Item = IndexedStream<'a>>,
        registry: &SsrcRegistry,
    ) {
        let Ok(mut registry) = registry.try_lock() else { return };
        registry.retain(|_, owner| now < owner.seen + SECOND);
        self.parity.clear();
        self.media.clear();
        for (place, key, parity, media) in streams {
            self.parity.push((parity, Some(place)));
            let (Some(ssrc), channel) = (media, (key.destination, key.port)) else { continue };
            let owner =
                registry.entry(ssrc).or_insert(SsrcOwner { channel, seen: now, contested: 0 });
            let contested = if owner.channel == channel { owner.contested } else { now + SECOND };
            *owner = SsrcOwner { channel, seen: now, contested };
            self.media.push((ssrc, Some(place)));
        }
        self.media
            .iter_mut()
            .for_each(|(ssrc, place)| *place = place.filter(|_| now >= registry[ssrc].contested));
        self.media.sort_unstable();
        self.media.dedup_by_key(|(ssrc, _)| *ssrc);
        self.parity.sort_unstable();
        self.refreshed = now;
    }

    /// The flows that an order is about. One stream on two groups has the same parity on both.
    pub fn find(&self, command: &RepairCommand) -> &[(u32, Option<usize>)] {
        let (list, ssrc) = (
            if matches!(command, RepairCommand::Retransmit { .. }) {
                &self.media
            } else {
                &self.parity
            },
            command.ssrc(),
        );
        &list[list.partition_point(|entry| entry.0 < ssrc)
            ..list.partition_point(|entry| entry.0 <= ssrc)]
    }
}
