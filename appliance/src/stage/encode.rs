//! The encoding stage: forwards every frame at once, and adds parity beside the media.

use std::sync::Arc;

use fecwire_codec::{Encoder, ParityPacket, Pool, Protection};

use super::{Output, Priority, Settings, Stage, pass};
use crate::{
    Nanos,
    flow::{Flow, FlowKey, FlowTable, ParityPort, Selection},
    frame::{Datagram, Frame, Head, Link},
    report::{Counters, Meters, Snapshot},
};

impl Flow for Encoder {
    #[inline]
    fn deadline(&self) -> Option<Nanos> {
        self.deadline()
    }

    #[inline]
    fn prefetch(&self, _: bool) {
        self.prefetch();
    }

    fn counters(&self) -> Counters {
        self.counters().into()
    }
}

pub(super) struct Encode {
    protection: Protection,
    selection: Arc<Selection>,
    /// The longest parity frame. Tags count against the MTU, which is safe on any path.
    max_frame: usize,
    flows: FlowTable<Encoder>,
    pool: Pool,
    framer: Framer,
    meters: Meters,
}

/// Puts parity packets in frames.
struct Framer {
    link: Link,
    port: ParityPort,
    sent: u16,
}

impl Framer {
    fn send(&mut self, key: &FlowKey, parity: ParityPacket, out: &mut dyn Output) {
        let media_head = parity.media_head();
        let Ok(head) = Head::parse(self.link, media_head) else { return };
        self.sent = self.sent.wrapping_add(1);
        // IPv4 identifications far from the media's, in case the path fragments both.
        let (port, id_step) = (self.port.of(key.port), 0x4000 | self.sent & 0x3fff);
        out.send(head.size() + parity.size(), Priority::Parity, &mut |frame| {
            parity.write(&mut frame[head.size()..]);
            head.wrap(media_head, port, id_step, frame);
        });
    }
}

impl Encode {
    pub fn new(protection: Protection, settings: &Settings, link: Link) -> Self {
        Self {
            protection,
            selection: settings.selection.clone(),
            max_frame: link.header_len() + settings.mtu,
            flows: FlowTable::new(settings.max_flows),
            pool: Pool::new(settings.memory),
            framer: Framer { link, port: settings.selection.parity_port, sent: 0 },
            meters: Meters::default(),
        }
    }

    fn admit(&mut self, key: FlowKey, datagram: &Datagram) -> Option<usize> {
        let passed = &mut self.meters.passed;
        if !self.selection.has_media(&key) {
            passed.other += 1;
        } else if !datagram.packet.is_media() {
            passed.not_media += 1;
        } else if let Some(index) = self.flows.insert(key, Encoder::new(self.protection, key.port))
        {
            return Some(index);
        } else {
            passed.flow_limit += 1;
        }
        None
    }
}

impl Stage for Encode {
    fn anticipate(&self, frames: &mut dyn Iterator<Item = &[u8]>) {
        let datagrams = frames.filter_map(|bytes| Frame::parse(self.framer.link, bytes).datagram());
        self.flows.prefetch(datagrams.map(|datagram| FlowKey::of(&datagram, self.framer.port)));
    }

    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output) {
        let Some(datagram) = frame.datagram() else {
            return pass(frame, &self.selection, &mut self.meters, out);
        };
        out.forward();
        let (key, is_parity) = FlowKey::of(&datagram, self.framer.port);
        if is_parity {
            self.meters.passed.other += 1;
            return;
        }
        let Some(index) = self.flows.find(&key).or_else(|| self.admit(key, &datagram)) else {
            return;
        };
        self.meters.forwarded += 1;
        let room = self.max_frame.saturating_sub(datagram.head.size());
        self.flows.update(index, |key, encoder| {
            let send = &mut |parity: ParityPacket| self.framer.send(key, parity, out);
            encoder.media(now, datagram.packet, room, &mut self.pool, send);
        });
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Output) {
        self.flows.poll(now, |key, encoder| {
            encoder.poll(now, &mut self.pool, &mut |parity| self.framer.send(key, parity, out));
        });
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Output) {
        self.flows.update_all(|key, encoder| {
            encoder.finish(now, &mut self.pool, &mut |parity| self.framer.send(key, parity, out));
        });
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.meters
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.meters, self.pool.in_use())
    }
}
