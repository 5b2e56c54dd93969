//! One flow at a decoder: the codec's decoder, the checks on its transport stream, and the requests
//! and joins that get it more parity.

use std::sync::Arc;

use fecwire_codec::{Decoder, Event, FlowKind, Packet, Parity, Pool};

use super::Egress;
use crate::{
    MILLISECOND, Nanos,
    flow::{Channel, Descriptor, FlowState, Job, Profile},
    frame::{Datagram, FlowKey, Frame, Head, Link, Priority},
    layers::LayerSubscription,
    repair::{Outbox, RepairClient, Requester},
    stats::{FlowCounters, FlowDetail, LossMeter, Meters, TransportMonitor},
};

/// Ethernet's shortest frame, without its FCS.
const MIN_FRAME: usize = 60;

/// How often a flow that can get more parity checks which of its blocks are short of it.
pub const TICK: Nanos = 4 * MILLISECOND;

/// What all flows of a decoding stage share.
pub(super) struct DecodeResources {
    pub link: Link,
    pub pool: Pool,
    pub meters: Meters,
    pub client: Option<RepairClient>,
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
    name: Option<Arc<str>>,
    profile: Arc<Profile>,
    /// Whether any of its parity has had a right UDP checksum. Some senders never fill it in
    /// properly, so a wrong one counts as damage only after that.
    has_checksums: bool,
}

/// What a flow needs to get more parity, by requests or by joining layers.
#[derive(Default)]
struct LossFeedback {
    meter: LossMeter,
    requester: Requester,
    subscription: LayerSubscription,
}

/// How the sender fills in the parts of a frame that parity does not cover. Rebuilt frames follow
/// it, so that they look like the sender's own.
#[derive(Debug, Clone, Copy, Default)]
struct SenderFraming {
    /// The last IPv4 identification, and whether it differed from the one before.
    ip_id: Option<u16>,
    ip_id_counts: bool,
    /// Whether short frames come padded.
    pads: bool,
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
    }

    fn counters(&self) -> FlowCounters {
        let requests = self.feedback.as_ref().map_or(0, |feedback| feedback.requester.requests());
        FlowCounters { requests, ..self.decoder.counters().into() }
    }

    fn detail(&self) -> FlowDetail {
        let quality = |side: usize| self.monitors.as_ref()?[side].quality();
        let feedback = self.feedback.as_ref().filter(|_| self.profile.strategy.is_some());
        let layers = feedback.map(|feedback| feedback.subscription.joined());
        let name = self.name.clone();
        let is_unnumbered = self.decoder.kind() != FlowKind::Rtp;
        FlowDetail { name, before: quality(0), after: quality(1), is_unnumbered, n: None, layers }
    }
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
        let Job::Decode(repair) = channel.profile.job else { return None };
        let mut flow = Self {
            decoder: Decoder::new(repair),
            framing: SenderFraming::default(),
            tick: None,
            monitors: None,
            feedback: None,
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
            feedback.subscription.set_source_is_named(selector.sender().is_some());
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn reconfigure(&mut self, channel: &Channel, context: &mut DecodeContext) {
        let now = context.now;
        if let Job::Decode(repair) = channel.profile.job {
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
        let id = datagram.ip_id();
        let framing = &mut self.framing;
        framing.ip_id_counts |= framing.ip_id.is_some() && framing.ip_id != id;
        framing.ip_id = id;
        framing.pads |=
            descriptor.frame.bytes.len() == MIN_FRAME && !datagram.packet.tail.is_empty();
        if let Some(monitors) = &mut self.monitors {
            monitors[0].observe(now, datagram.packet);
        }
        let packet = datagram.packet;
        self.run(context, Some(descriptor), |decoder, pool, on| {
            decoder.media(now, packet, pool, on)
        });
        if self.feedback.is_some() {
            self.tick = self.tick.or(Some(now + TICK));
        }
    }

    /// Takes fecwire's own parity. A packet that it rebuilds may get the headers in `head`.
    #[inline]
    pub fn parity(&mut self, parity: &Parity, head: &[u8], context: &mut DecodeContext) {
        let now = context.now;
        self.run(context, None, |decoder, pool, on| decoder.parity(now, parity, head, pool, on));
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
            self.request_parity(context);
        }
        self.run(context, None, |decoder, pool, on| decoder.poll(now, pool, on));
        if self.deadline().is_none() {
            self.unsubscribe(context);
        }
    }

    pub fn finish(&mut self, context: &mut DecodeContext) {
        let now = context.now;
        self.run(context, None, |decoder, pool, on| decoder.finish(now, pool, on));
        self.tick = None;
        self.unsubscribe(context);
    }

    pub fn set_protected(&mut self, protects: bool, context: &mut DecodeContext) {
        let now = context.now;
        self.run(context, None, |decoder, pool, on| decoder.set_protected(now, protects, pool, on));
    }

    fn unsubscribe(&mut self, DecodeContext { key, resources, .. }: &mut DecodeContext) {
        if let Some((feedback, layers)) = self.feedback.as_mut().zip(self.profile.layers.as_ref()) {
            feedback.subscription.want(0, key, layers, &mut resources.outbox);
        }
    }

    /// Asks for parity and joins layers, as the flow's losses call for.
    fn request_parity(
        &mut self,
        &mut DecodeContext { now, key, ref mut resources, .. }: &mut DecodeContext,
    ) {
        let Some(LossFeedback { meter, requester, subscription }) = self.feedback.as_deref_mut()
        else {
            return;
        };
        let DecodeResources { client, outbox, .. } = resources;
        let decoder = &mut self.decoder;
        meter.update(now, &decoder.counters());
        let layered = self.profile.layers.as_ref().zip(self.profile.strategy.as_ref());
        let mut choice = layered.map(|(layers, strategy)| {
            strategy.choose(layers, key, meter, decoder.is_plain(), outbox)
        });
        let mut is_short = false;
        decoder.shortfalls(now, &mut |shortfall| {
            is_short = true;
            if let Some(client) = client {
                requester.consider(now, &shortfall, meter.loss(), client);
            }
            if let Some(choice) = &mut choice {
                choice.consider(now, &shortfall);
            }
        });
        let mut expects = false;
        if let Some(client) = client {
            requester.finish_pass(now, decoder.parity_stream(), meter, client);
            expects |= client.is_server_alive(now);
        }
        if let Some((choice, (layers, _))) = choice.zip(layered) {
            subscription.want(choice.wanted(), key, layers, outbox);
            expects |= layers.has_epochs();
        }
        decoder.expect_more_parity(expects);
        // A flow that has stopped may have lost its last packets. That shows only after a while, so
        // the checks go on until it has been quiet for some time.
        let is_quiet = decoder.deadline().is_none() || meter.is_quiet(now);
        self.tick = (is_short || !is_quiet).then_some(now + if is_short { TICK } else { 2 * TICK });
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
    }
}

#[inline]
fn release(Packet { head, payload, tail }: Packet, out: &mut dyn Egress) {
    let end = head.len() + payload.len();
    out.send(end + tail.len(), Priority::Media, &mut |frame| {
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..end].copy_from_slice(payload);
        if !tail.is_empty() {
            frame[end..].copy_from_slice(tail);
        }
    });
}

impl SenderFraming {
    /// Sends a repaired packet. It borrows the headers of another packet, whose sequence number is
    /// `distance` before its own.
    fn rebuild(self, link: Link, packet: Packet, port: u16, distance: i16, out: &mut dyn Egress) {
        let Ok(head) = Head::parse(link, packet.head) else { return };
        let end = head.size() + packet.payload.len();
        let len = if self.pads { end.max(MIN_FRAME) } else { end };
        let id_step = if self.ip_id_counts { distance as u16 } else { 0 };
        out.send(len, Priority::Media, &mut |frame| {
            frame[head.size()..end].copy_from_slice(packet.payload);
            frame[end..].fill(0);
            head.wrap(packet.head, port, id_step, &mut frame[..end]);
        });
    }
}
