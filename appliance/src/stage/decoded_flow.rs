//! One flow at a decoder: the codec's decoder, the checks on its transport stream, and the requests
//! and joins that get it more parity.

use std::{sync::Arc, time::Duration};

use fecwire_codec::{
    Decoder, Event, FlowKind, Holder, Parity, ParityPacket, Pool, Repair, Request, Supplier,
    prefetch,
};

use super::{
    Egress,
    feedback::LossFeedback,
    framing::{SenderFraming, release},
    holding::{Holdings, UploadContext},
    service::{RepairService, ServedFlow, ServiceState},
};
use crate::{
    MILLISECOND, Nanos,
    flow::{Channel, Descriptor, FlowState, Job, Profile},
    frame::{Datagram, FlowKey, Frame, Link},
    repair::{ArrivedAnswer, Outbox, Query, Remote, RepairClient},
    stats::{FlowCounters, FlowDetail, Meters, TransportMonitor},
};

/// How often a flow that can get more parity checks which of its blocks are short of it.
pub const TICK: Nanos = 4 * MILLISECOND;

/// What all flows of a decoding stage share.
pub(super) struct DecodeResources {
    pub link: Link,
    pub pool: Pool,
    pub meters: Meters,
    pub client: Option<RepairClient>,
    pub service: Option<RepairService>,
    pub outbox: Outbox,
}

pub(super) struct DecodedFlow {
    decoder: Decoder,
    framing: SenderFraming,
    /// When to check next which blocks are short of parity.
    tick: Option<Nanos>,
    /// The transport stream's checks before repair, and after.
    monitors: Option<Box<[TransportMonitor; 2]>>,
    feedback: Option<Box<LossFeedback>>,
    holdings: Option<Box<Holdings>>,
    name: Option<Arc<str>>,
    profile: Arc<Profile>,
    /// Whether any of its parity has had a right UDP checksum. Some senders never fill it in
    /// properly, so a wrong one counts as damage only after that.
    has_checksums: bool,
}

impl FlowState for DecodedFlow {
    #[inline]
    fn deadline(&self) -> Option<Nanos> {
        match (self.decoder.deadline(), self.tick) {
            (Some(own), Some(tick)) => Some(own.min(tick)),
            (own, tick) => own.or(tick),
        }
    }

    #[inline]
    fn prefetch(&self, is_parity: bool) {
        self.decoder.prefetch(is_parity);
        self.monitors.as_deref().into_iter().for_each(prefetch);
    }

    fn counters(&self) -> FlowCounters {
        let mut counters = FlowCounters::from(self.decoder.counters());
        counters += self.feedback.as_deref().map(LossFeedback::counters).unwrap_or_default();
        counters.supplied = self.holdings.as_deref().map_or(0, Holdings::supplied);
        counters.retransmitted = self.service().map_or(0, ServiceState::retransmitted);
        counters
    }

    fn detail(&self) -> FlowDetail {
        let quality = |side: usize| self.monitors.as_ref()?[side].quality();
        let feedback = self.feedback.as_ref().filter(|_| self.profile.strategy.is_some());
        let layers = feedback.map(|feedback| feedback.subscription().joined());
        let tracked = self.service().and_then(ServiceState::peers);
        let peers = tracked.or_else(|| self.feedback.as_ref()?.neighbours());
        let name = self.name.clone();
        let is_unnumbered = self.decoder.kind() != FlowKind::Rtp;
        let (before, after) = (quality(0), quality(1));
        FlowDetail { name, before, after, is_unnumbered, layers, peers, ..FlowDetail::default() }
    }
}

impl ServedFlow for DecodedFlow {
    fn profile(&self) -> &Arc<Profile> {
        &self.profile
    }

    fn service(&self) -> Option<&ServiceState> {
        self.holdings.as_ref()?.service()
    }

    fn service_mut(&mut self) -> Option<&mut ServiceState> {
        self.holdings.as_mut()?.service_mut()
    }

    fn streams(&self) -> impl Iterator<Item = (Option<u32>, Option<u32>)> {
        let packets = self.holdings.as_ref().and_then(|holdings| holdings.packets());
        let media =
            packets.into_iter().flat_map(|own| own.sources()).map(|ssrc| (None, Some(ssrc)));
        media.chain([(self.decoder.parity_stream(), None)])
    }

    fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        self.holdings.as_ref()?.packets()?.packet(ssrc, sequence)
    }

    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)> {
        self.decoder.holder().supply(now, request, limit, pool, send)
    }

    fn holder(&mut self) -> Option<Holder<'_>> {
        Some(self.decoder.holder())
    }
}

/// A flow's settings for the codec. One that `supplies` others keeps its blocks.
fn repair_of(profile: &Profile, supplies: bool) -> Option<Repair> {
    let Job::Decode(repair) = profile.job else { return None };
    Some(repair.cache(Duration::from_nanos(if supplies { profile.cache } else { 0 })))
}

/// All that a flow needs from its stage during one call.
pub(super) struct DecodeContext<'a> {
    pub now: Nanos,
    pub key: &'a FlowKey,
    pub resources: &'a mut DecodeResources,
    pub out: &'a mut dyn Egress,
}

impl DecodedFlow {
    pub fn new(channel: &Channel, resources: &DecodeResources) -> Option<Self> {
        let holdings = Holdings::new(resources.service.as_ref(), resources.client.as_ref());
        let repair = repair_of(&channel.profile, holdings.is_some())?;
        let mut flow = Self {
            decoder: Decoder::new(repair),
            framing: SenderFraming::default(),
            tick: None,
            monitors: None,
            feedback: None,
            holdings: holdings.map(Box::new),
            name: None,
            profile: channel.profile.clone(),
            has_checksums: false,
        };
        flow.apply(channel, resources);
        Some(flow)
    }

    fn apply(
        &mut self,
        Channel { name, selector, profile }: &Channel,
        resources: &DecodeResources,
    ) {
        self.name = name.clone();
        self.profile = profile.clone();
        self.monitors = profile.ts_checks.then(|| self.monitors.take().unwrap_or_default());
        if resources.client.is_some() || profile.strategy.is_some() {
            let feedback = self.feedback.get_or_insert_default();
            feedback.subscription_mut().set_source_is_named(selector.sender().is_some());
        }
    }

    pub fn reconfigure(&mut self, channel: &Channel, context: &mut DecodeContext) {
        let now = context.now;
        if let Some(repair) = repair_of(&channel.profile, self.holdings.is_some()) {
            self.run(context, None, |decoder, pool, on| decoder.reconfigure(now, repair, pool, on));
        }
        if channel.profile.layers != self.profile.layers {
            self.unsubscribe(context);
        }
        self.apply(channel, context.resources);
    }

    #[inline]
    pub fn media(
        &mut self,
        descriptor: &Descriptor,
        datagram: &Datagram,
        context: &mut DecodeContext,
    ) {
        let now = context.now;
        self.framing.observe(&descriptor.frame, datagram);
        if let Some(holdings) = &mut self.holdings {
            holdings.note_media(
                now,
                datagram.packet.payload,
                &self.profile,
                &mut context.resources.pool,
            );
        }
        if let Some(monitors) = &mut self.monitors {
            monitors[0].observe(now, datagram.packet);
        }
        let packet = datagram.packet;
        self.run(context, Some(descriptor), |decoder, pool, on| {
            decoder.media(now, packet, pool, on)
        });
        if self.feedback.is_some() || self.holdings.is_some() {
            self.tick = self.tick.or(Some(now + TICK));
        }
    }

    /// Takes fecwire's own parity. A packet that it rebuilds may get the headers in `head`.
    #[inline]
    pub fn parity(&mut self, parity: &Parity, head: &[u8], context: &mut DecodeContext) {
        let now = context.now;
        if let Some(feedback) = &mut self.feedback {
            feedback.note_parity_head(head);
        }
        self.run(context, None, |decoder, pool, on| decoder.parity(now, parity, head, pool, on));
    }

    /// Takes a repair that a server or a peer has sent by unicast.
    pub fn answer(&mut self, answer: &ArrivedAnswer, context: &mut DecodeContext) {
        if let Some(feedback) = &mut self.feedback {
            feedback.answer(context.now, answer, &mut self.decoder, context.resources);
            self.use_fetched_parity(context);
        }
    }

    fn use_fetched_parity(&mut self, context: &mut DecodeContext) {
        let Some((packets, head)) = self.feedback.as_mut().and_then(|own| own.take_fetched())
        else {
            return;
        };
        for packet in packets {
            match Parity::parse(&packet) {
                Ok(parity) => self.parity(&parity, &head, context),
                Err(_) => context.resources.meters.dropped.damaged_parity += 1,
            }
        }
    }

    /// Answers a query as a peer. Gives false if none of the packets is held.
    pub fn upload(&mut self, requester: Remote, query: &Query, context: UploadContext) -> bool {
        let holder = &mut self.decoder.holder();
        self.holdings.as_mut().is_some_and(|own| own.upload(requester, query, holder, context))
    }

    /// Takes parity of another scheme. That has no check value, so only UDP's checksum shows damage.
    pub fn foreign_parity(&mut self, frame: &Frame, payload: &[u8], context: &mut DecodeContext) {
        let now = context.now;
        let is_right = frame.checksum_is_right();
        self.has_checksums |= is_right == Some(true);
        if self.has_checksums && is_right == Some(false) {
            context.resources.meters.dropped.damaged_parity += 1;
            return;
        }
        if self.profile.scheme.coverage(payload).is_some_and(|coverage| coverage.is_too_large()) {
            context.resources.meters.dropped.matrix_too_large += 1;
            return;
        }
        self.run(context, None, |decoder, pool, on| decoder.foreign_parity(now, payload, pool, on));
    }

    pub fn poll(&mut self, context: &mut DecodeContext) {
        let now = context.now;
        if self.tick.is_some_and(|tick| tick <= now) {
            self.check_losses(context);
        }
        self.run(context, None, |decoder, pool, on| decoder.poll(now, pool, on));
        if self.deadline().is_none() {
            self.unsubscribe(context);
        }
    }

    /// See [`super::sender_turns`].
    pub fn begin_turn(&mut self, turn: u64) {
        self.decoder.begin_turn(turn);
    }

    pub fn allow_turn(&mut self, turn: u64, context: &mut DecodeContext) {
        let now = context.now;
        self.decoder.allow_turn(turn);
        self.run(context, None, |decoder, pool, on| decoder.poll(now, pool, on));
    }

    pub fn oldest_turn(&self) -> Option<u64> {
        self.decoder.oldest_turn()
    }

    pub fn finish(&mut self, context: &mut DecodeContext) {
        let now = context.now;
        self.run(context, None, |decoder, pool, on| decoder.finish(now, pool, on));
        self.stop_checks(context);
        self.unsubscribe(context);
    }

    pub fn set_protected(&mut self, protects: bool, context: &mut DecodeContext) {
        let now = context.now;
        self.run(context, None, |decoder, pool, on| decoder.set_protected(now, protects, pool, on));
    }

    fn unsubscribe(&mut self, DecodeContext { key, resources, .. }: &mut DecodeContext) {
        if let Some((feedback, layers)) = self.feedback.as_mut().zip(self.profile.layers.as_ref()) {
            feedback.subscription_mut().want(0, key, layers, &mut resources.outbox);
        }
    }

    fn check_losses(&mut self, context: &mut DecodeContext) {
        let DecodeContext { now, key, .. } = *context;
        let mut is_short = false;
        let mut is_quiet = self.decoder.deadline().is_none();
        if let Some(feedback) = &mut self.feedback {
            is_short =
                feedback.check(now, (key, &self.profile), &mut self.decoder, context.resources);
            // A flow that has stopped may have lost its last packets. That shows only after a while,
            // so the checks go on until it has been quiet for some time.
            is_quiet |= feedback.is_quiet(now);
            self.use_fetched_parity(context);
        }
        if let Some(holdings) = &mut self.holdings {
            holdings.expire(now, &mut context.resources.pool);
        }
        if is_short || !is_quiet {
            self.tick = Some(now + if is_short { TICK } else { 2 * TICK });
        } else {
            self.stop_checks(context);
        }
    }

    /// The flow has stopped, so it is of no more use to other decoders.
    fn stop_checks(&mut self, context: &mut DecodeContext) {
        self.tick = None;
        if let Some(feedback) = &mut self.feedback {
            feedback.leave(context.now, context.resources);
        }
        if let Some(holdings) = &mut self.holdings {
            holdings.expire(Nanos::MAX, &mut context.resources.pool);
        }
    }

    /// Calls the decoder, and turns its events into frames and measurements. `current` is the media
    /// frame that the call is for, if there is one.
    #[inline]
    fn run(
        &mut self,
        &mut DecodeContext { now, key, ref mut resources, ref mut out }: &mut DecodeContext,
        current: Option<&Descriptor>,
        call: impl FnOnce(&mut Decoder, &mut Pool, &mut dyn FnMut(Event)),
    ) {
        let DecodeResources { link, pool, meters, .. } = resources;
        let framing = self.framing;
        call(&mut self.decoder, pool, &mut |event| {
            let sent = match event {
                Event::Forward => {
                    let Some(descriptor) = current else { return };
                    meters.forwarded += 1;
                    out.forward(descriptor);
                    let is_monitored = self.monitors.is_some();
                    is_monitored.then(|| Some(descriptor.frame.datagram()?.packet)).flatten()
                }
                Event::Release { packet, arrived, .. } => {
                    meters.time_in_box.record(now - arrived, 1);
                    release(packet, *out);
                    Some(packet)
                }
                Event::Repaired { packet, distance, delay, .. } => {
                    meters.repair_delay.record(delay, 1);
                    if let Some(holdings) = &mut self.holdings {
                        holdings.note_repaired(packet.payload);
                    }
                    framing.rebuild(*link, packet, key.port, distance, *out);
                    Some(packet)
                }
                Event::LossBurst(packets) => return meters.loss_burst.record(packets, 1),
                _ => None,
            };
            if let Some((monitors, packet)) = self.monitors.as_mut().zip(sent) {
                monitors[1].observe(now, packet);
            }
        });
        if let Some(holdings) = &mut self.holdings {
            holdings.keep_repaired(now, &self.profile, pool);
        }
    }
}
