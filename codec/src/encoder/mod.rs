//! The sending side of one flow: it reads media, holds none of it back, and makes parity.
//!
//! [`Encoder`] classifies each datagram and keeps the counters. The rest is its scheme's work:
//! [`fecwire`] or [`st2022`].

mod fecwire;
mod protection;
mod st2022;

use fecwire::FecwireEncoder;
pub use protection::Protection;
use protection::SchemeParameters;
use st2022::St2022Encoder;

use crate::{
    Classifier, Error, NEVER, Nanos, Packet, ParityPacket, Pool, Request, SlepObstacle, Supplier,
};

/// What an [`Encoder`] has seen and done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EncoderCounters {
    /// Media packets, each counted once.
    pub received: u64,
    /// Further copies of a packet.
    pub duplicates: u64,
    /// Datagrams that are neither RTP nor MPEG-TS.
    pub not_media: u64,
    /// Media that no parity covers: too large, too late for a block, or over the memory budget.
    pub unprotected: u64,
    /// Blocks closed.
    pub blocks: u64,
    /// Those of them whose parity columns were each split over several packets, to fit the MTU.
    pub split_blocks: u64,
    /// Parity packets made.
    pub parity: u64,
    /// Those of them that were asked for.
    pub supplied: u64,
    /// With SLEP: packets whose coarse copy was made.
    pub coarsened: u64,
    /// With SLEP: blocks that got exact parity instead.
    pub exact_blocks: u64,
    /// Why the latest of those did.
    pub slep_obstacle: Option<SlepObstacle>,
}

/// What every scheme borrows for the length of one call.
struct EncoderContext<'a> {
    now: Nanos,
    counters: &'a mut EncoderCounters,
    pool: &'a mut Pool,
    send: &'a mut dyn FnMut(ParityPacket),
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would cost a cache miss for each packet")]
enum SchemeEncoder {
    Fecwire(FecwireEncoder),
    St2022(St2022Encoder),
}

impl SchemeEncoder {
    fn new(protection: Protection, media_port: u16) -> Self {
        match protection.parameters() {
            SchemeParameters::Fecwire(code) => Self::Fecwire(FecwireEncoder::new(code, media_port)),
            SchemeParameters::St2022 { shape, block_time } => {
                Self::St2022(St2022Encoder::new(shape, block_time))
            }
        }
    }

    /// Only fecwire's scheme keeps packets, or can make parity on request.
    fn fecwire(&self) -> Option<&FecwireEncoder> {
        match self {
            Self::Fecwire(encoder) => Some(encoder),
            Self::St2022(_) => None,
        }
    }
}

/// Makes parity packets for one flow.
///
/// Send each media packet on as it is, then show it to [`Self::media`]. Call [`Self::poll`] at
/// [`Self::deadline`].
#[derive(Debug)]
pub struct Encoder {
    media_port: u16,
    is_protected: bool,
    classifier: Classifier,
    scheme: SchemeEncoder,
    counters: EncoderCounters,
    deadline: Nanos,
}

impl Encoder {
    /// An encoder for the media that goes to this UDP port.
    pub fn new(protection: Protection, media_port: u16) -> Self {
        Self {
            media_port,
            is_protected: true,
            classifier: Classifier::default(),
            scheme: SchemeEncoder::new(protection, media_port),
            counters: EncoderCounters::default(),
            deadline: NEVER,
        }
    }

    /// Closes every block, and carries on with other settings. A decoder follows by itself.
    pub fn reconfigure(
        &mut self,
        now: Nanos,
        protection: Protection,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        self.finish(now, pool, send);
        self.scheme = SchemeEncoder::new(protection, self.media_port);
    }

    /// Turns protection off or on. While it is off, the encoder has no memory from the pool, and
    /// only counts its media. With too little memory for all flows, that lets the others have enough.
    pub fn set_protected(
        &mut self,
        now: Nanos,
        is_protected: bool,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        if std::mem::replace(&mut self.is_protected, is_protected) && !is_protected {
            self.finish(now, pool, send);
        }
    }

    /// Changes N for the blocks that close from now on.
    pub fn set_n(&mut self, n: usize) -> Result<(), Error> {
        match &mut self.scheme {
            SchemeEncoder::Fecwire(encoder) => encoder.set_n(n),
            // ST 2022-1 has no N, but one that no code could have is still refused.
            SchemeEncoder::St2022(_) => crate::code::check_shape(1, n),
        }
    }

    /// Takes a packet into its block. No parity packet for it will exceed `room` bytes.
    ///
    /// A block that it fills is coded by the next call, so the packet need not wait for that.
    pub fn media(
        &mut self,
        now: Nanos,
        packet: Packet,
        room: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        self.poll(now, pool, send);
        let Some(media) = self.classifier.media(packet.payload) else {
            self.counters.not_media += 1;
            return;
        };
        if !self.is_protected {
            self.counters.received += 1;
            self.counters.unprotected += 1;
            return;
        }
        let packet = Packet { tail: &[], ..packet };
        let mut cx = EncoderContext { now, counters: &mut self.counters, pool, send };
        self.deadline = match &mut self.scheme {
            SchemeEncoder::Fecwire(encoder) => {
                encoder.media(media, packet, room, cx).min(self.deadline)
            }
            SchemeEncoder::St2022(encoder) => {
                encoder.media(media, packet, room, &mut cx);
                encoder.deadline()
            }
        };
    }

    /// Closes the blocks and sends the parity that are due.
    #[inline]
    pub fn poll(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        if now < self.deadline {
            return;
        }
        let mut cx = EncoderContext { now, counters: &mut self.counters, pool, send };
        self.deadline = match &mut self.scheme {
            SchemeEncoder::Fecwire(encoder) => encoder.poll(cx),
            SchemeEncoder::St2022(encoder) => {
                encoder.poll(&mut cx);
                encoder.deadline()
            }
        };
    }

    /// When [`Self::poll`] next has work. `None` once the flow has been idle for some seconds.
    pub fn deadline(&self) -> Option<Nanos> {
        (self.deadline != NEVER).then_some(self.deadline)
    }

    /// Closes every block and sends all parity now.
    pub fn finish(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        let mut cx = EncoderContext { now, counters: &mut self.counters, pool, send };
        match &mut self.scheme {
            SchemeEncoder::Fecwire(encoder) => encoder.finish(cx),
            SchemeEncoder::St2022(encoder) => encoder.finish(&mut cx),
        }
        self.deadline = NEVER;
    }

    /// Starts to fetch what the next packet will need from memory.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        if let Some(encoder) = self.scheme.fecwire() {
            encoder.prefetch();
        }
    }

    /// Starts to fetch the parity that is due by `now`. Call it with `step` 0, and later with 1.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_parity(&self, now: Nanos, step: usize) {
        if let Some(encoder) = self.scheme.fecwire() {
            encoder.prefetch_parity(now, step);
        }
    }

    /// The totals so far.
    pub fn counters(&self) -> EncoderCounters {
        self.counters
    }

    /// The SSRC of each of its current streams of parity, with that of the media if it is RTP.
    pub fn streams(&self) -> impl Iterator<Item = (u32, Option<u32>)> {
        self.scheme.fecwire().into_iter().flat_map(FecwireEncoder::streams)
    }

    /// An RTP packet that is in an open block, or in the cache.
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        self.scheme.fecwire()?.packet(ssrc, sequence)
    }
}

impl Supplier for Encoder {
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)> {
        let SchemeEncoder::Fecwire(encoder) = &mut self.scheme else { return None };
        encoder.supply(
            request,
            limit,
            EncoderContext { now, counters: &mut self.counters, pool, send },
        )
    }
}
