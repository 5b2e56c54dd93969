//! What a decoded flow keeps so that it can supply others, as a server or as a peer. Its blocks are
//! in the codec's decoder.

use fecwire_codec::{Holder, Pool, RtpCache};

use super::{
    answering::{AnswerWriter, UploadBudget},
    service::{RepairService, ServiceState},
};
use crate::{
    Nanos,
    flow::Profile,
    repair::{Outbox, Query, Remote, RepairClient, RepairRole},
    stats::ControlCounters,
};

pub(super) struct Holdings {
    service: Option<ServiceState>,
    /// For NACKs. Those name single packets, which may be in no block yet.
    packets: Option<RtpCache>,
    /// Repaired packets, until the decoder has given the pool back.
    repaired: Vec<Vec<u8>>,
    upload: Option<UploadBudget>,
    supplied: u64,
}

/// All that a peer needs from its stage to answer a query.
pub(super) struct UploadContext<'a> {
    pub now: Nanos,
    pub client: &'a RepairClient,
    pub pool: &'a mut Pool,
    pub outbox: &'a mut Outbox,
    pub counters: &'a mut ControlCounters,
}

impl Holdings {
    /// `None` for a decoder that supplies nobody.
    pub fn new(service: Option<&RepairService>, client: Option<&RepairClient>) -> Option<Self> {
        let is_peer = client.is_some_and(|client| client.peer().is_some());
        (is_peer || service.is_some()).then(|| Self {
            service: service.map(RepairService::new_state),
            packets: service.is_some_and(RepairService::answers_nacks).then(RtpCache::default),
            upload: is_peer.then(UploadBudget::default),
            repaired: Vec::new(),
            supplied: 0,
        })
    }

    /// Takes a packet that has been received or repaired.
    #[inline]
    pub fn note_media(&mut self, now: Nanos, payload: &[u8], profile: &Profile, pool: &mut Pool) {
        if let Some(service) = &mut self.service {
            service.note_media(now, payload, profile);
        }
        if let Some(packets) = &mut self.packets {
            packets.expire(now, pool);
            packets.insert(payload, now + profile.cache, pool);
        }
        if let Some(upload) = &mut self.upload {
            upload.count_packet(now);
        }
    }

    pub fn note_repaired(&mut self, payload: &[u8]) {
        self.repaired.extend(self.packets.is_some().then(|| payload.to_vec()));
    }

    #[inline]
    pub fn keep_repaired(&mut self, now: Nanos, profile: &Profile, pool: &mut Pool) {
        while let Some(payload) = self.repaired.pop() {
            self.note_media(now, &payload, profile, pool);
        }
    }

    /// Drops the packets that have expired by this time.
    pub fn expire(&mut self, time: Nanos, pool: &mut Pool) {
        if let Some(packets) = &mut self.packets {
            packets.expire(time, pool);
        }
    }

    pub fn service(&self) -> Option<&ServiceState> {
        self.service.as_ref()
    }

    pub fn service_mut(&mut self) -> Option<&mut ServiceState> {
        self.service.as_mut()
    }

    pub fn packets(&self) -> Option<&RtpCache> {
        self.packets.as_ref()
    }

    /// Repair packets that it has sent, as a server and as a peer.
    pub fn supplied(&self) -> u64 {
        self.supplied + self.service.as_ref().map_or(0, ServiceState::supplied)
    }

    /// Answers as a peer. Gives false if none of the packets is held.
    pub fn upload(
        &mut self,
        requester: Remote,
        query: &Query,
        holder: &mut Holder,
        cx: UploadContext,
    ) -> bool {
        let UploadContext { now, client, pool, outbox, counters } = cx;
        let Some((budget, peer)) = self.upload.as_mut().zip(client.peer()) else { return false };
        let address = requester.address.ip().to_canonical();
        let share = peer.config().upload;
        let limit = budget.balance(now, address, share);
        let to = (RepairRole::Client, requester);
        let mut writer = AnswerWriter { query, to, key: client.key(), outbox, counters, limit };
        let is_held = writer.send_from(now, holder, pool);
        let sent = limit - writer.limit;
        budget.spend(now, address, share, sent);
        self.supplied += sent as u64;
        is_held
    }
}
