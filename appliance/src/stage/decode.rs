//! The decoding stage: takes the parity out, and puts the lost media back.

use std::sync::Arc;

use fecwire_codec::{Decoder, Event, Packet, Parity, ParityError, Pool, Repair};

use super::{Output, Priority, Settings, Stage, pass};
use crate::{
    Nanos,
    flow::{Flow, FlowKey, FlowTable, Selection},
    frame::{Datagram, Frame, Head, Link},
    report::{Counters, Meters, Snapshot},
};

/// Ethernet's shortest frame, without its FCS.
const MIN_FRAME: usize = 60;

struct DecodedFlow {
    decoder: Decoder,
    habits: Habits,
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

impl Habits {
    #[inline]
    fn observe(&mut self, datagram: &Datagram, frame_len: usize) {
        let id = datagram.ip_id();
        self.ip_id_counts |= self.ip_id.is_some() && self.ip_id != id;
        self.ip_id = id;
        self.pads |= frame_len == MIN_FRAME && !datagram.packet.tail.is_empty();
    }
}

impl Flow for DecodedFlow {
    #[inline]
    fn deadline(&self) -> Option<Nanos> {
        self.decoder.deadline()
    }

    #[inline]
    fn prefetch(&self, is_parity: bool) {
        self.decoder.prefetch(is_parity);
    }

    fn counters(&self) -> Counters {
        self.decoder.counters().into()
    }
}

pub(super) struct Decode {
    repair: Repair,
    selection: Arc<Selection>,
    flows: FlowTable<DecodedFlow>,
    pool: Pool,
    framer: Framer,
}

/// Turns a decoder's events into frames and measurements.
struct Framer {
    link: Link,
    meters: Meters,
}

impl Framer {
    #[inline]
    fn on(&mut self, event: Event, now: Nanos, port: u16, habits: Habits, out: &mut dyn Output) {
        match event {
            Event::Forward => {
                self.meters.forwarded += 1;
                out.forward();
            }
            Event::Release { packet: Packet { head, payload, tail }, arrived, .. } => {
                self.meters.time_in_box.record(now - arrived, 1);
                let end = head.len() + payload.len();
                out.send(end + tail.len(), Priority::Media, &mut |frame| {
                    frame[..head.len()].copy_from_slice(head);
                    frame[head.len()..end].copy_from_slice(payload);
                    if !tail.is_empty() {
                        frame[end..].copy_from_slice(tail);
                    }
                });
            }
            Event::Repaired { packet, distance, delay, .. } => {
                self.meters.repair_delay.record(delay, 1);
                let Ok(head) = Head::parse(self.link, packet.head) else { return };
                let end = head.size() + packet.payload.len();
                let len = if habits.pads { end.max(MIN_FRAME) } else { end };
                let id_step = if habits.ip_id_counts { distance as u16 } else { 0 };
                out.send(len, Priority::Media, &mut |frame| {
                    frame[head.size()..end].copy_from_slice(packet.payload);
                    frame[end..].fill(0);
                    head.wrap(packet.head, port, id_step, &mut frame[..end]);
                });
            }
            Event::LossBurst(packets) => self.meters.loss_burst.record(packets, 1),
            _ => {}
        }
    }
}

impl Decode {
    pub fn new(repair: Repair, settings: &Settings, link: Link) -> Self {
        Self {
            repair,
            selection: settings.selection.clone(),
            flows: FlowTable::new(settings.max_flows),
            pool: Pool::new(settings.memory),
            framer: Framer { link, meters: Meters::default() },
        }
    }

    fn insert(&mut self, key: FlowKey) -> Option<usize> {
        let flow = DecodedFlow { decoder: Decoder::new(self.repair), habits: Habits::default() };
        self.flows.insert(key, flow)
    }

    /// Gives a datagram that belongs to no flow yet its place, or else deals with it.
    fn admit(&mut self, key: FlowKey, datagram: &Datagram, out: &mut dyn Output) -> Option<usize> {
        if !self.selection.has_media(&key) {
            match self.selection.has_parity(&key).then(|| Parity::parse(datagram.packet.payload)) {
                Some(Err(error)) if error != ParityError::Foreign => {
                    self.refuse(error);
                    return None;
                }
                _ => self.framer.meters.passed.other += 1,
            }
        } else if !datagram.packet.is_media() {
            self.framer.meters.passed.not_media += 1;
        } else if let Some(index) = self.insert(key) {
            return Some(index);
        } else {
            self.framer.meters.passed.flow_limit += 1;
        }
        out.forward();
        None
    }

    fn refuse(&mut self, error: ParityError) {
        match error {
            ParityError::Version(_) => self.framer.meters.dropped.unknown_parity_version += 1,
            _ => self.framer.meters.dropped.damaged_parity += 1,
        }
    }

    fn parity(&mut self, now: Nanos, key: FlowKey, packet: Packet, out: &mut dyn Output) {
        let known = self.flows.find(&key);
        if known.is_none() && !self.selection.has_media(&key) {
            // Another decoder's.
            self.framer.meters.passed.other += 1;
            return out.forward();
        }
        let parity = match Parity::parse(packet.payload) {
            Ok(parity) => parity,
            Err(error) => return self.refuse(error),
        };
        let Some(index) = known.or_else(|| self.insert(key)) else {
            self.framer.meters.dropped.parity_over_flow_limit += 1;
            return;
        };
        self.flows.update(index, |key, DecodedFlow { decoder, habits }| {
            let on = &mut |event: Event| self.framer.on(event, now, key.port, *habits, out);
            decoder.parity(now, &parity, packet.head, &mut self.pool, on);
        });
    }
}

impl Stage for Decode {
    fn anticipate(&self, frames: &mut dyn Iterator<Item = &[u8]>) {
        let datagrams = frames.filter_map(|bytes| Frame::parse(self.framer.link, bytes).datagram());
        self.flows
            .prefetch(datagrams.map(|datagram| FlowKey::of(&datagram, self.selection.parity_port)));
    }

    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output) {
        let Some(datagram) = frame.datagram() else {
            return pass(frame, &self.selection, &mut self.framer.meters, out);
        };
        let (key, is_parity) = FlowKey::of(&datagram, self.selection.parity_port);
        if is_parity {
            return self.parity(now, key, datagram.packet, out);
        }
        let Some(index) = self.flows.find(&key).or_else(|| self.admit(key, &datagram, out)) else {
            return;
        };
        self.flows.update(index, |key, DecodedFlow { decoder, habits }| {
            habits.observe(&datagram, frame.bytes.len());
            let on = &mut |event: Event| self.framer.on(event, now, key.port, *habits, out);
            decoder.media(now, datagram.packet, &mut self.pool, on);
        });
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Output) {
        self.flows.poll(now, |key, DecodedFlow { decoder, habits }| {
            let on = &mut |event: Event| self.framer.on(event, now, key.port, *habits, out);
            decoder.poll(now, &mut self.pool, on);
        });
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Output) {
        self.flows.update_all(|key, DecodedFlow { decoder, habits }| {
            let on = &mut |event: Event| self.framer.on(event, now, key.port, *habits, out);
            decoder.finish(now, &mut self.pool, on);
        });
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.framer.meters
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.framer.meters, self.pool.in_use())
    }
}
