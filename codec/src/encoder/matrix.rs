//! The ST 2022-1 encoder: sums over the rows and columns of a matrix, which packets fill by rows.

use std::collections::VecDeque;

use super::{Context, ParityPacket};
use crate::{
    NEVER, Nanos, Packet,
    column::{Column, check_value},
    media::{Media, Source},
    pool::{Charge, Standing},
    scheme::{RTP_HEADER, st2022},
    sequence::{MAX_GAP, Number, RUN_IDLE, extend},
};

/// Numbers for which the check value is remembered.
const HISTORY: usize = 512;

/// L columns, D rows, and whether rows get parity too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub columns: usize,
    pub rows: usize,
    pub row_parity: bool,
}

/// A row's or a column's parity packet in the making. One with a gap is never sent: its header
/// would claim a packet that it does not hold, and a decoder would make that packet up.
#[derive(Debug, Default)]
struct Sum {
    base: Number,
    members: usize,
    packet: Option<Column>,
}

#[derive(Debug)]
pub(super) struct Matrix {
    shape: Shape,
    pub source: Option<(Source, u8)>,
    /// The first matrix's first number.
    origin: Number,
    highest: Number,
    history: Vec<(Number, u32)>,
    /// The columns of two matrices and then their rows: packets can be reordered across an edge.
    sums: Vec<Sum>,
    /// Finished columns, each with the number of the media packet that it is to follow.
    ready: VecDeque<(Number, Sum)>,
    /// A packet that did not fit. If the next continues it, the sender has restarted.
    stranger: Option<(Media, Column)>,
    /// For the stream of columns, and that of rows.
    sequences: [u16; 2],
    timestamp: u32,
    last_media: Nanos,
    _charge: Charge,
}

impl Matrix {
    pub fn new(shape: Shape, cx: &mut Context) -> Option<Self> {
        let sums = 2 * (shape.columns + shape.rows);
        let bytes = HISTORY * size_of::<(Number, u32)>() + 2 * sums * size_of::<Sum>();
        Some(Self {
            _charge: cx.pool.charge(bytes, Standing::New)?,
            shape,
            source: None,
            origin: 0,
            highest: 0,
            history: vec![(Number::MIN, 0); HISTORY],
            sums: (0..sums).map(|_| Sum::default()).collect(),
            ready: VecDeque::new(),
            stranger: None,
            sequences: [0; 2],
            timestamp: 0,
            last_media: cx.now,
        })
    }

    pub fn media(&mut self, media: Media, packet: Packet, room: usize, cx: &mut Context) {
        self.last_media = cx.now;
        if let Some((first, column)) = self.stranger.take() {
            let step = media.sequence.wrapping_sub(first.sequence);
            if first.source == media.source && (1..=16).contains(&step) {
                self.restart(first, cx);
                self.add(first.sequence.into(), column.packet(), room, cx);
            } else {
                cx.counters.unprotected += 1;
            }
            column.recycle(cx.pool);
        }
        if self.source.is_none() {
            self.restart(media, cx);
        }
        let (number, check) = (extend(media.sequence, self.highest), check_value(packet.payload));
        let (used, its_check) = self.history[number as usize % HISTORY];
        let in_reach = self.source.is_some_and(|(source, _)| source == media.source)
            && (self.highest + 1 - HISTORY as Number..=self.highest + MAX_GAP).contains(&number);
        if in_reach && (used, its_check) == (number, check) {
            cx.counters.duplicates += 1;
            return;
        }
        cx.counters.received += 1;
        if in_reach && used != number && number >= self.origin {
            return self.add(number, packet, room, cx);
        }
        self.stranger = Column::media(packet, check, cx.pool, Standing::New).map(|c| (media, c));
        cx.counters.unprotected += u64::from(self.stranger.is_none());
    }

    /// Parity that is still unsent is dropped: a decoder could take it for the new packets'.
    fn restart(&mut self, first: Media, cx: &mut Context) {
        let sums =
            self.sums.iter_mut().map(std::mem::take).chain(self.ready.drain(..).map(|r| r.1));
        sums.filter_map(|sum| sum.packet).for_each(|packet| packet.recycle(cx.pool));
        self.history.fill((Number::MIN, 0));
        self.source = Some((first.source, first.payload_type));
        (self.origin, self.highest) = (first.sequence.into(), first.sequence.into());
    }

    fn add(&mut self, number: Number, packet: Packet, room: usize, cx: &mut Context) {
        let Shape { columns, rows, row_parity } = self.shape;
        self.history[number as usize % HISTORY] = (number, check_value(packet.payload));
        self.highest = self.highest.max(number);
        self.timestamp = packet.payload[4..].first_chunk().map_or(0, |t| u32::from_be_bytes(*t));
        let (offset, size) = ((number - self.origin) as usize, columns * rows);
        let (turn, row, column) = (offset / size % 2, offset % size / columns, offset % columns);
        let start = number - (offset % size) as Number;
        let fits = st2022::HEADER + packet.payload.len() - RTP_HEADER <= room;

        let sum = &mut self.sums[turn * columns + column];
        let protected = fits && sum.add(start + column as Number, packet, cx).is_some();
        cx.counters.unprotected += u64::from(!protected);
        if sum.members == rows {
            // Spread over the next matrix: from L to L × D packets after its last one.
            self.ready.push_back((start + (size + column * rows) as Number, std::mem::take(sum)));
            cx.counters.blocks += u64::from(column == 0);
        }
        let sum = &mut self.sums[2 * columns + turn * rows + row];
        if row_parity && fits && sum.add(number - column as Number, packet, cx) == Some(columns) {
            let sum = std::mem::take(sum);
            self.send(sum, true, cx);
        }
        self.send_columns(self.highest, cx);
    }

    fn send_columns(&mut self, until: Number, cx: &mut Context) {
        while let Some((_, sum)) = self.ready.pop_front_if(|(due, _)| *due <= until) {
            self.send(sum, false, cx);
        }
    }

    fn send(&mut self, sum: Sum, is_row: bool, cx: &mut Context) {
        let Some(mut packet) = sum.packet else { return };
        let (stride, len) = (if is_row { 1 } else { self.shape.columns as u8 }, packet.len());
        let sequence = &mut self.sequences[usize::from(is_row)];
        let group = (sum.base as u16, stride, sum.members as u8);
        st2022::seal(packet.bytes_mut(0..len), group, is_row, (*sequence, self.timestamp));
        *sequence = sequence.wrapping_add(1);
        (cx.send)(ParityPacket::ready(packet.envelope().0, packet.bytes(0..len), is_row.into()));
        cx.counters.parity += 1;
        packet.recycle(cx.pool);
    }

    /// When the columns of a flow that has paused are due, or else when it has ended.
    pub fn deadline(&self, block_time: Nanos) -> Nanos {
        match self.source {
            None => NEVER,
            Some(_) => self.last_media + if self.ready.is_empty() { RUN_IDLE } else { block_time },
        }
    }

    pub fn flush(&mut self, cx: &mut Context) {
        self.send_columns(Number::MAX, cx);
    }
}

impl Sum {
    /// Gives the number of members, or `None` if the packet is too late or there is no memory.
    fn add(&mut self, base: Number, packet: Packet, cx: &mut Context) -> Option<usize> {
        if self.packet.is_some() && base < self.base {
            return None;
        }
        if self.packet.is_none() || base > self.base {
            self.packet.take().into_iter().for_each(|old| old.recycle(cx.pool));
            let standing = if cx.counters.blocks == 0 { Standing::New } else { Standing::Proven };
            let packet = Column::blank(0, (packet.head, &[]), cx.pool, standing);
            *self = Self { base, members: 0, packet };
        }
        let (sum, len) =
            (self.packet.as_mut()?, st2022::HEADER + packet.payload.len() - RTP_HEADER);
        sum.lengthen(len, cx.pool).then_some(())?;
        st2022::add(sum.bytes_mut(0..len), packet.payload);
        self.members += 1;
        Some(self.members)
    }
}
