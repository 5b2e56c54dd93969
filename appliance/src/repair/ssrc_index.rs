//! Finds a worker's flows by SSRC. The index is rebuilt from time to time, so that no datagram can
//! make the worker search all of its flows.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::RepairCommand;
use crate::{
    MICROSECOND, MILLISECOND, Nanos, SECOND,
    frame::{Address, FlowKey},
};

const REFRESH: Nanos = 250 * MILLISECOND;

/// The channel that last sent RTP with some SSRC.
#[derive(Debug)]
pub struct SsrcOwner {
    channel: (Address, u16),
    seen: Nanos,
    /// Until this time, a second channel is assumed to use the same SSRC.
    contested: Nanos,
}

/// The owners of SSRCs, shared by all workers. A NACK names only an SSRC. If two channels use that
/// SSRC the NACK gets no answer, since the answer might be the wrong channel's packet.
pub type SsrcRegistry = Arc<Mutex<HashMap<u32, SsrcOwner>>>;

#[derive(Debug, Default)]
pub struct SsrcIndex {
    /// Sorted SSRCs, each with its flow's index in the table. A media SSRC that several channels
    /// use has no index.
    parity: Vec<(u32, Option<usize>)>,
    media: Vec<(u32, Option<usize>)>,
    refreshed: Nanos,
}

/// A flow's index and key, the SSRC of its parity, and the SSRC of its media if that is RTP.
pub type IndexedStream<'a> = (usize, &'a FlowKey, u32, Option<u32>);

impl SsrcIndex {
    /// Whether to rebuild the index. That happens sooner after a lookup has `missed`, but never so
    /// often that it takes much of the worker's time.
    #[inline]
    pub fn is_due(&self, now: Nanos, missed: bool) -> bool {
        let soon = MILLISECOND + 20 * MICROSECOND * self.parity.len() as Nanos;
        now >= self.refreshed + if missed { soon.min(REFRESH) } else { REFRESH }
    }

    /// Rebuilds the index. A worker never waits, so this does nothing if another has the registry
    /// locked.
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
            let Some(ssrc) = media else { continue };
            let channel = (key.destination, key.port);
            let owner =
                registry.entry(ssrc).or_insert(SsrcOwner { channel, seen: now, contested: 0 });
            let contested = if owner.channel == channel { owner.contested } else { now + SECOND };
            *owner = SsrcOwner { channel, seen: now, contested };
            self.media.push((ssrc, Some(place)));
        }
        for (ssrc, place) in &mut self.media {
            *place = place.filter(|_| now >= registry[ssrc].contested);
        }
        self.media.sort_unstable();
        self.media.dedup_by_key(|(ssrc, _)| *ssrc);
        self.parity.sort_unstable();
        self.refreshed = now;
    }

    /// The flows that a command is for. There can be several: one stream that is sent to two groups
    /// has the same parity on both.
    pub fn find(&self, command: &RepairCommand) -> &[(u32, Option<usize>)] {
        let is_nack = matches!(command, RepairCommand::Retransmit { .. });
        let list = if is_nack { &self.media } else { &self.parity };
        let ssrc = command.ssrc();
        &list[list.partition_point(|entry| entry.0 < ssrc)
            ..list.partition_point(|entry| entry.0 <= ssrc)]
    }
}
