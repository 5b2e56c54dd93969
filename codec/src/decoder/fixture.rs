//! A [`Context`] and packets, for the unit tests of the decoder's parts.

use super::{
    DecoderCounters, Event, Output, Repair,
    buffer::ReorderBuffer,
    context::Context,
    estimate::PathEstimate,
    fec::{BlockSet, Solver},
    origin::RunOrigin,
    slot::{RebuiltPacket, ReceivedPacket},
    ts::{RunView, TsProgress},
};
use crate::{
    Encoder, Nanos, Packet, Parity, Pool, Protection,
    column::{Column, check_value, second_check},
    pool::Quota,
    testing::{self, rtp},
};

#[derive(Default)]
pub(crate) struct Fixture {
    repair: Repair,
    path: PathEstimate,
    counters: DecoderCounters,
    sent: Vec<Vec<u8>>,
    bursts: Vec<u64>,
}

impl Fixture {
    pub fn new(repair: Repair) -> Self {
        Self { repair, ..Self::default() }
    }

    pub fn with_output(output: Output) -> Self {
        Self::new(Repair::default().output(output))
    }

    /// Runs `test` with a context at this time, and a fresh pool.
    pub fn at(&mut self, now: Nanos, test: impl FnOnce(&mut Context)) {
        let Self { repair, path, counters, sent, bursts } = self;
        let out = &mut |event: Event| match event {
            Event::Release { packet, .. } | Event::Repaired { packet, .. } => {
                sent.push(packet.payload.to_vec())
            }
            Event::LossBurst(length) => bursts.push(length),
            Event::Forward => sent.push(b"forward".to_vec()),
        };
        let solver = &mut Solver::new(repair.scheme, repair.kernel);
        test(&mut Context {
            now,
            repair,
            path,
            solver,
            cache: &mut None,
            counters,
            departures: &mut Default::default(),
            untracked: &mut Default::default(),
            pool: &mut Pool::new(1 << 24),
            out,
        });
    }

    pub fn sent(&self) -> &[Vec<u8>] {
        &self.sent
    }

    pub fn bursts(&self) -> &[u64] {
        &self.bursts
    }
}

pub(super) fn column(payload: &[u8], cx: &mut Context) -> Column {
    Column::media(Packet::bare(payload), check_value(payload), cx.pool, Quota::Full).unwrap()
}

pub(super) fn received(payload: &[u8], cx: &mut Context) -> ReceivedPacket {
    let column = Some(column(payload, cx));
    ReceivedPacket {
        time: cx.now,
        order: 0,
        check: check_value(payload),
        second_check: second_check(payload),
        column,
        sent: false,
    }
}

pub(super) fn rebuilt(number: i64, payload: &[u8], cx: &mut Context) -> RebuiltPacket {
    RebuiltPacket { number, check: check_value(payload), column: column(payload, cx), distance: 1 }
}

/// A buffer that holds the RTP packets with these numbers.
pub(super) fn buffer_with(numbers: &[u16], cx: &mut Context) -> ReorderBuffer {
    let mut buffer = ReorderBuffer::new(numbers[0].into(), cx.now, false);
    for &number in numbers {
        buffer.extend_to(number.into(), cx).unwrap();
        buffer.arrivals_mut().note_media(number.into(), cx.now);
        buffer.insert(number.into(), received(&rtp(number), cx), cx);
    }
    buffer
}

/// A datagram of plain media for each letter. `N` is a null packet.
pub(super) fn plain(letters: &str) -> Vec<Vec<u8>> {
    let packet = |letter| match letter {
        b'N' => [&[0x47, 0x1f][..], &[0xff; 186]].concat(),
        _ => [&[0x47, 1][..], &[letter; 186]].concat(),
    };
    letters.bytes().map(packet).collect()
}

/// The parity of a (K, N) code for this media.
pub(super) fn parity_of(
    k: usize,
    n: usize,
    media: impl IntoIterator<Item = Vec<u8>>,
) -> Vec<Vec<u8>> {
    testing::encode(Encoder::new(Protection::new(k, n).unwrap(), 5000), media)
}

/// An empty run of plain media that has had the whole list of one block, from number 0.
pub(super) fn listed(letters: &str, cx: &mut Context) -> (ReorderBuffer, BlockSet) {
    let mut buffer = ReorderBuffer::new(0, cx.now, true);
    let mut blocks = BlockSet::default();
    // A block with one parity column has whole check values in it.
    let bytes = parity_of(letters.len(), letters.len() + 1, plain(letters));
    let parity = Parity::parse(&bytes[0]).unwrap();
    buffer.extend_to(letters.len() as i64 - 1, cx).unwrap();
    blocks.open(0, &parity, 100, &mut buffer, cx).unwrap();
    blocks.add_parity(0, &parity, &[], buffer.window_mut(), cx).unwrap();
    (buffer, blocks)
}

pub(super) fn view<'a>(buffer: &'a ReorderBuffer, progress: &'a TsProgress) -> RunView<'a> {
    RunView { buffer, origin: RunOrigin::new(false), progress, blocks: None }
}
