//! One flow at a decoder: the codec's decoder, what watches it, and what gets it more parity.

use std::sync::Arc;

use fecwire_codec::{Decoder, Event, Packet, Pool};

use super::{Job, Outbox, Output, Priority, Profile};
use crate::{
    MILLISECOND, Nanos,
    control::{Asker, Client, LossMeter},
    flow::{Channel, Flow, FlowKey},
    frame::{Datagram, Head, Link},
    layers::Subscriber,
    report::{Counters, Detail, Meters, TransportMonitor},
};

/// Ethernet's shortest frame, without its FCS.
const MIN_FRAME: usize = 60;

/// How often a flow that can get more parity looks at what it lacks.
pub const TICK: Nanos = 4 * MILLISECOND;

/// What all flows of a decoding stage share.
pub(super) struct Commons {
    pub link: Link,
    pub pool: Pool,
    pub meters: Meters,
    pub client: Option<Client>,
    pub outbox: Outbox,
}

pub(super) struct Reception {
    decoder: Decoder,
    habits: Habits,
    /// When to look at what it lacks.
    tick: Option<Nanos>,
    /// Before repair, and after.
    monitors: Option<Box<[TransportMonitor; 2]>>,
    seeker: Option<Box<Seeker>>,
    name: Option<Arc<str>>,
    pub profile: Arc<Profile>,
    /// Whether its parity has had a right UDP checksum, so that a wrong one means damage.
    pub has_checksums: bool,
}

#[derive(Default)]
struct Seeker {
    meter: LossMeter,
    asker: Asker,
    subscriber: Subscriber,
}

/// What the sender does with the parts of a frame that parity does not cover.
#[derive(Debug, Clone, Copy, Default)]
struct Habits {
    /// The last IPv4 identification, and whether it differed from the one before.
    ip_id: Option<u16>,
    ip_id_counts: bool,
    /// Whether short frames come padded.
    pads: bool,
}

impl Flow for Reception {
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

    fn counters(&self) -> Counters {
        let requests = self.seeker.as_ref().map_or(0, |seeker| seeker.asker.requests);
        Counters { requests, ..self.decoder.counters().into() }
    }

    fn detail(&self) -> Detail {
        let quality = |side: usize| self.monitors.as_ref()?[side].quality();
        let seeker = self.seeker.as_ref().filter(|_| self.profile.strategy.is_some());
        let layers = seeker.map(|seeker| seeker.subscriber.joined());
        Detail { name: self.name.clone(), before: quality(0), after: quality(1), n: None, layers }
    }
}

/// A call of the decoder, at one time and to one output.
pub(super) struct Turn<'a> {
    pub now: Nanos,
    pub key: &'a FlowKey,
    pub commons: &'a mut Commons,
    pub out: &'a mut dyn Output,
}

impl Reception {
    pub fn new(channel: &Channel, commons: &Commons) -> Option<Self> {
        let Job::Decode(repair) = channel.profile.job else { return None };
        let (habits, tick, monitors, seeker, name, has_checksums) = Default::default();
        let (decoder, profile) = (Decoder::new(repair), channel.profile.clone());
        let mut flow =
            Self { decoder, habits, tick, monitors, seeker, name, profile, has_checksums };
        flow.adopt(channel, commons);
        Some(flow)
    }

    fn adopt(&mut self, Channel { name, profile, .. }: &Channel, commons: &Commons) {
        (self.name, self.profile) = (name.clone(), profile.clone());
        self.monitors = profile.ts_checks.then(|| self.monitors.take().unwrap_or_default());
        if commons.client.is_some() || profile.strategy.is_some() {
            self.seeker.get_or_insert_default();
        }
    }

    pub fn reconfigure(&mut self, channel: &Channel, turn: &mut Turn) {
        let now = turn.now;
        if let Job::Decode(repair) = channel.profile.job {
            self.run(turn, None, |decoder, pool, on| decoder.reconfigure(now, repair, pool, on));
        }
        if channel.profile.layers != self.profile.layers {
            self.unsubscribe(turn);
        }
        self.adopt(channel, turn.commons);
    }

    #[inline]
    pub fn media(&mut self, datagram: &Datagram, frame_len: usize, turn: &mut Turn) {
        let (now, id, habits) = (turn.now, datagram.ip_id(), &mut self.habits);
        habits.ip_id_counts |= habits.ip_id.is_some() && habits.ip_id != id;
        habits.ip_id = id;
        habits.pads |= frame_len == MIN_FRAME && !datagram.packet.tail.is_empty();
        if let Some(monitors) = &mut self.monitors {
            monitors[0].observe(now, datagram.packet);
        }
        let packet = datagram.packet;
        self.run(turn, Some(packet), |decoder, pool, on| decoder.media(now, packet, pool, on));
        if self.seeker.is_some() {
            self.tick = self.tick.or(Some(now + TICK));
        }
    }

    pub fn poll(&mut self, turn: &mut Turn) {
        let now = turn.now;
        if self.tick.is_some_and(|tick| tick <= now) {
            self.seek(turn);
        }
        self.run(turn, None, |decoder, pool, on| decoder.poll(now, pool, on));
        if self.deadline().is_none() {
            self.unsubscribe(turn);
        }
    }

    pub fn finish(&mut self, turn: &mut Turn) {
        let now = turn.now;
        self.run(turn, None, |decoder, pool, on| decoder.finish(now, pool, on));
        self.tick = None;
        self.unsubscribe(turn);
    }

    fn unsubscribe(&mut self, Turn { key, commons, .. }: &mut Turn) {
        if let Some((seeker, layers)) = self.seeker.as_mut().zip(self.profile.layers.as_ref()) {
            seeker.subscriber.want(0, key, layers, &mut commons.outbox);
        }
    }

    /// Asks for parity and joins layers, as the flow's losses call for.
    fn seek(&mut self, &mut Turn { now, key, ref mut commons, .. }: &mut Turn) {
        let Some(Seeker { meter, asker, subscriber }) = self.seeker.as_deref_mut() else { return };
        let (Commons { client, outbox, .. }, decoder) = (commons, &mut self.decoder);
        meter.update(now, &decoder.counters());
        let layered = self.profile.layers.as_ref().zip(self.profile.strategy.as_ref());
        let mut choice = layered.map(|(layers, strategy)| {
            strategy.choose(layers, key, meter, decoder.is_plain(), outbox)
        });
        let mut is_short = false;
        decoder.shortfalls(now, &mut |shortfall| {
            is_short = true;
            client
                .iter_mut()
                .for_each(|client| asker.consider(now, &shortfall, meter.loss(), client));
            choice.iter_mut().for_each(|choice| choice.consider(now, &shortfall));
        });
        let mut expects = false;
        if let Some(client) = client {
            asker.conclude(now, decoder.parity_stream(), meter, client);
            expects |= client.is_answered(now);
        }
        if let Some((choice, (layers, _))) = choice.zip(layered) {
            subscriber.want(choice.wanted, key, layers, outbox);
            expects |= layers.has_epochs();
        }
        decoder.expect_more_parity(expects);
        // A flow that has stopped may have lost its end, which shows only after a while.
        let is_quiet = decoder.deadline().is_none() || meter.is_quiet(now);
        self.tick = (is_short || !is_quiet).then_some(now + if is_short { TICK } else { 2 * TICK });
    }

    /// Calls the decoder, and turns its events into frames and measurements. `current` is the
    /// packet that the stage is handling.
    #[inline]
    pub fn run(
        &mut self,
        &mut Turn { now, key, ref mut commons, ref mut out }: &mut Turn,
        current: Option<Packet>,
        call: impl FnOnce(&mut Decoder, &mut Pool, &mut dyn FnMut(Event)),
    ) {
        let (Commons { link, pool, meters, .. }, habits) = (commons, self.habits);
        call(&mut self.decoder, pool, &mut |event| {
            let sent = match event {
                Event::Forward => {
                    meters.forwarded += 1;
                    out.forward();
                    current
                }
                Event::Release { packet, arrived, .. } => {
                    meters.time_in_box.record(now - arrived, 1);
                    release(packet, *out);
                    Some(packet)
                }
                Event::Repaired { packet, distance, delay, .. } => {
                    meters.repair_delay.record(delay, 1);
                    habits.rebuild(*link, packet, (key.port, distance), *out);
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
fn release(Packet { head, payload, tail }: Packet, out: &mut dyn Output) {
    let end = head.len() + payload.len();
    out.send(end + tail.len(), Priority::Media, &mut |frame| {
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..end].copy_from_slice(payload);
        if !tail.is_empty() {
            frame[end..].copy_from_slice(tail);
        }
    });
}

impl Habits {
    /// Sends a repaired packet, which is `distance` numbers after the one whose head it has.
    fn rebuild(
        self,
        link: Link,
        packet: Packet,
        (port, distance): (u16, i16),
        out: &mut dyn Output,
    ) {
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
