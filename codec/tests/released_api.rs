//! Every public item of version 0.1.0, with its signature. If this stops compiling, a program that
//! was written against that release has too. A later release gets a file of its own: never change
//! this one to make it compile.
#![allow(clippy::type_complexity)]

use std::{
    fmt::{Debug, Display},
    panic::{RefUnwindSafe, UnwindSafe},
    str::FromStr,
    time::Duration,
};

use fecwire_codec::{
    Coverage, Decoder, DecoderCounters, Encoder, EncoderCounters, Error, Event, Kernel, Nanos,
    Output, Packet, Parity, ParityError, ParityPacket, Pool, Protection, ReedSolomon, Repair,
    Request, Scheme, Shortfall, Supplier, prefetch,
};

/// Each of the types has all the traits, and can be shared between threads.
macro_rules! implements {
    ($($ty:ty),+ => $($bounds:tt)+) => {{
        fn check<T: Debug + Send + Sync + Unpin + $($bounds)+>() {}
        $(check::<$ty>();)+
    }};
}

trait Unwinds: UnwindSafe + RefUnwindSafe {}
impl<T: UnwindSafe + RefUnwindSafe> Unwinds for T {}

#[test]
fn traits() {
    implements!(Decoder => Sized);
    implements!(Pool, ParityPacket => Unwinds);
    implements!(Encoder => Unwinds + Supplier);
    implements!(Event, Parity => Unwinds + Copy);
    implements!(ReedSolomon => Unwinds + Copy + Default);
    implements!(Coverage, Packet, Protection, Request, Shortfall => Unwinds + Copy + Eq);
    implements!(DecoderCounters, EncoderCounters, Output, Repair, Scheme => Unwinds + Copy + Eq + Default);
    implements!(Kernel => Unwinds + Copy + Eq + Default + Display + FromStr<Err = Error>);
    implements!(Error => Unwinds + Clone + Eq + std::error::Error);
    implements!(ParityError => Unwinds + Copy + Eq + std::error::Error);
}

#[test]
fn block_code() {
    let _: fn(Kernel) -> ReedSolomon = ReedSolomon::new;
    let _: fn(&ReedSolomon, &[&[u8]], &mut [&mut [u8]]) -> Result<(), Error> = ReedSolomon::encode;
    let _: fn(
        &ReedSolomon,
        &[Option<&[u8]>],
        &[(usize, &[u8])],
        &mut [&mut [u8]],
    ) -> Result<(), Error> = ReedSolomon::reconstruct;
    let _: Vec<Kernel> = Kernel::available().collect();
    let _: fn(usize) -> Pool = Pool::new;
    let _: fn(&Pool) -> usize = Pool::in_use;
    let _: fn(&[u8]) = prefetch::<[u8]>;
    let _: fn(Nanos) -> u64 = |time| time;
}

#[test]
fn packets() {
    fn borrowing<'a>(bytes: &'a [u8]) {
        let packet: Packet<'a> = Packet { head: bytes, payload: bytes, tail: bytes };
        let _: [&'a [u8]; 3] = [packet.head, packet.payload, packet.tail];
        let _: fn(&'a [u8]) -> Packet<'a> = Packet::bare;
        let _: fn(&Packet<'a>) -> &'a [u8] = Packet::body;
        let _: fn(&Packet<'a>) -> bool = Packet::is_media;

        let _: fn(&[u8]) -> Option<u16> = Parity::peek_media_port;
        let _: fn(&'a [u8]) -> Result<Parity<'a>, ParityError> = Parity::parse;
        let _: fn(&Parity<'a>) -> u16 = Parity::media_port;
        let _: fn(&Parity<'a>) -> (usize, usize, usize) = Parity::shape;

        let _: for<'b> fn(&'b ParityPacket<'a>) -> &'b [u8] = ParityPacket::media_head;
        let _: [fn(&ParityPacket<'a>) -> usize; 2] = [ParityPacket::index, ParityPacket::size];
        let _: fn(&ParityPacket<'a>, &mut [u8]) = ParityPacket::write;
        let _: fn(&ParityPacket<'a>) -> Vec<u8> = ParityPacket::to_vec;
    }
    borrowing(&[]);
}

#[test]
fn schemes() {
    let schemes = [Scheme::Fecwire, Scheme::St2022_1, Scheme::OperatorRs];
    assert_eq!(schemes.map(|scheme| scheme as u8), [0, 1, 2]);
    let _: fn(Scheme, &[u8]) -> Option<Coverage> = Scheme::coverage;
    let _: fn(Coverage) -> (u16, bool, [usize; 3]) =
        |c| (c.base, c.is_row, [c.stride, c.count, c.parity]);
}

#[test]
fn encoder() {
    type Sink<'a> = &'a mut dyn FnMut(ParityPacket);
    let _: fn(usize, usize) -> Result<Protection, Error> = Protection::new;
    let _: fn(usize, usize, bool) -> Result<Protection, Error> = Protection::st2022_1;
    let _: fn(Protection, usize) -> Result<Protection, Error> = Protection::depth;
    let _: [fn(Protection, Duration) -> Protection; 2] =
        [Protection::block_time, Protection::cache];
    let _: fn(Protection, Kernel) -> Protection = Protection::kernel;
    let _: fn(Protection, Duration, &[usize]) -> Result<Protection, Error> = Protection::epochs;

    let _: fn(Protection, u16) -> Encoder = Encoder::new;
    let _: fn(&mut Encoder, Nanos, Protection, &mut Pool, Sink) = Encoder::reconfigure;
    let _: fn(&mut Encoder, usize) -> Result<(), Error> = Encoder::set_n;
    let _: fn(&mut Encoder, Nanos, Packet, usize, &mut Pool, Sink) = Encoder::media;
    let _: [fn(&mut Encoder, Nanos, &mut Pool, Sink); 2] = [Encoder::poll, Encoder::finish];
    let _: fn(&Encoder) -> Option<Nanos> = Encoder::deadline;
    let _: fn(&Encoder) = Encoder::prefetch;
    let _: fn(&Encoder) -> EncoderCounters = Encoder::counters;
    let _: fn(&Encoder) -> Box<dyn Iterator<Item = (u32, Option<u32>)> + Send + Sync + '_> =
        |encoder| Box::new(encoder.streams());
    let _: fn(&Encoder, u32, u16) -> Option<&[u8]> = Encoder::packet;
    let _: fn(EncoderCounters) -> [u64; 7] =
        |c| [c.received, c.duplicates, c.not_media, c.unprotected, c.blocks, c.parity, c.supplied];
}

#[test]
fn supplier() {
    struct Nothing;
    impl Supplier for Nothing {
        fn supply(
            &mut self,
            _: Nanos,
            _: &Request,
            _: usize,
            _: &mut Pool,
            _: &mut dyn FnMut(ParityPacket),
        ) -> Option<(usize, usize)> {
            None
        }
    }
    let _: &mut dyn Supplier = &mut Nothing;
    let _: fn((u32, u32), usize, Nanos) -> Request =
        |block, columns, round_trip| Request { block, columns, round_trip };
}

#[test]
fn decoder() {
    type Sink<'a> = &'a mut dyn FnMut(Event);
    let outputs = [Output::Ordered, Output::Paced, Output::Immediate];
    assert_eq!(outputs.map(|output| output as u8), [0, 1, 2]);
    let _: fn(Repair, Duration) -> Repair = Repair::latency;
    let _: fn(Repair, Output) -> Repair = Repair::output;
    let _: fn(Repair, Kernel) -> Repair = Repair::kernel;
    let _: fn(Repair, Scheme) -> Repair = Repair::scheme;

    let _: fn(Repair) -> Decoder = Decoder::new;
    let _: fn(&mut Decoder, Nanos, Repair, &mut Pool, Sink) = Decoder::reconfigure;
    let _: fn(&mut Decoder, Nanos, Packet, &mut Pool, Sink) = Decoder::media;
    let _: fn(&mut Decoder, Nanos, &Parity, &[u8], &mut Pool, Sink) = Decoder::parity;
    let _: fn(&mut Decoder, Nanos, &[u8], &mut Pool, Sink) = Decoder::foreign_parity;
    let _: [fn(&mut Decoder, Nanos, &mut Pool, Sink); 2] = [Decoder::poll, Decoder::finish];
    let _: fn(&Decoder) -> Option<Nanos> = Decoder::deadline;
    let _: fn(&Decoder, bool) = Decoder::prefetch;
    let _: fn(&Decoder) -> DecoderCounters = Decoder::counters;
    let _: fn(&mut Decoder, Nanos, &mut dyn FnMut(Shortfall)) = Decoder::shortfalls;
    let _: fn(&mut Decoder, bool) = Decoder::expect_more_parity;
    let _: fn(&Decoder) -> Option<u32> = Decoder::parity_stream;
    let _: fn(&Decoder) -> bool = Decoder::is_plain;
}

#[test]
fn what_a_decoder_gives() {
    let _: [Event; 2] = [Event::Forward, Event::LossBurst(0u64)];
    let _: fn(Event) -> Option<(Packet, Nanos, i16)> = |event| match event {
        Event::Release { packet, arrived, .. } => Some((packet, arrived, 0)),
        Event::Repaired { packet, delay, distance, .. } => Some((packet, delay, distance)),
        _ => None,
    };
    let _: fn(DecoderCounters) -> [u64; 6] =
        |c| [c.received, c.repaired, c.lost, c.late, c.duplicates, c.never_sent];
    let _: fn(DecoderCounters) -> [u64; 4] =
        |c| [c.not_media, c.unprotected, c.parity, c.stray_parity];
    let _: fn(DecoderCounters) -> [u64; 3] = |c| [c.failed_blocks, c.rejected_repairs, c.missed];
    let _: fn(Shortfall) -> (Option<(u32, u32)>, [usize; 2], Option<usize>) =
        |s| (s.block, [s.lost, s.lacks], s.first_index);
    let _: fn(Shortfall) -> (Option<Nanos>, [bool; 2], Nanos) =
        |s| (s.closed, [s.is_timed, s.is_final], s.expires);
}

#[test]
fn errors() {
    let size = 0usize;
    let _: [Error; 8] = [
        Error::Shape { k: size, n: size },
        Error::Depth { depth: size },
        Error::Matrix { columns: size, rows: size },
        Error::Epochs,
        Error::ColumnLength { expected: size, found: size },
        Error::TooFewColumns { lost: size, parity: size },
        Error::ColumnIndex { index: size },
        Error::Kernel { name: String::new(), available: String::new() },
    ];
    let _: [ParityError; 3] =
        [ParityError::Foreign, ParityError::Version(0u8), ParityError::Damaged];
}
