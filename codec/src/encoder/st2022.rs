//! The ST 2022-1 encoder: sums over the rows and columns of a matrix, which packets fill by rows.
//!
//! Invariant: a sum is sent only when it holds every packet that its header claims, and all of
//! them are from one stretch of the sender's numbering.

use std::collections::VecDeque;

use super::EncoderContext;
use crate::{
    NEVER, Nanos, Packet, ParityPacket,
    column::{Column, check_value},
    media::{Media, Source},
    pool::{Quota, Reservation},
    scheme::{RTP_HEADER, st2022},
    sequence::{ExtendedSeq, MAX_GAP, RUN_IDLE, extend},
};

/// Numbers for which the check value is remembered.
const HISTORY: usize = 512;

/// L columns, D rows, and whether rows get parity too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct MatrixShape {
    pub columns: usize,
    pub rows: usize,
    pub row_parity: bool,
}

/// A row's or a column's parity packet in the making. One with a gap is never sent: its header
/// would claim a packet that it does not hold, and a decoder would make that packet up.
#[derive(Debug, Default)]
struct Sum {
    base: ExtendedSeq,
    members: usize,
    packet: Option<Column>,
}

/// Protects one flow of RTP. It holds a matrix only while the flow is active.
#[derive(Debug)]
pub(super) struct St2022Encoder {
    shape: MatrixShape,
    block_time: Nanos,
    matrix: Option<Box<Matrix>>,
}

impl St2022Encoder {
    pub fn new(shape: MatrixShape, block_time: Nanos) -> Self {
        let row_parity = shape.row_parity && shape.columns >= st2022::MIN_ROW;
        Self { shape: MatrixShape { row_parity, ..shape }, block_time, matrix: None }
    }

    /// The payload type of this source, if it is the one being protected.
    pub fn media(&mut self, media: Media, packet: Packet, room: usize, cx: &mut EncoderContext) {
        let is_rtp = matches!(media.source, Source::Rtp(_));
        if is_rtp && self.matrix.is_none() {
            self.matrix = Matrix::new(self.shape, media, cx).map(Box::new);
        }
        if is_rtp && let Some(matrix) = &mut self.matrix {
            matrix.media(media, packet, room, cx);
        } else {
            cx.counters.received += 1;
            cx.counters.unprotected += 1;
        }
    }

    /// When the columns of a flow that has paused are due, or else when the flow has ended.
    pub fn deadline(&self) -> Nanos {
        let Some(matrix) = &self.matrix else { return NEVER };
        matrix.last_media + if matrix.ready.is_empty() { RUN_IDLE } else { self.block_time }
    }

    pub fn poll(&mut self, cx: &mut EncoderContext) {
        if cx.now >= self.deadline()
            && let Some(matrix) = &mut self.matrix
        {
            matrix.send_columns(ExtendedSeq::MAX, cx);
        }
        if cx.now >= self.deadline() {
            self.matrix = None;
        }
    }

    pub fn finish(&mut self, cx: &mut EncoderContext) {
        if let Some(mut matrix) = self.matrix.take() {
            matrix.send_columns(ExtendedSeq::MAX, cx);
        }
    }
}

#[derive(Debug)]
struct Matrix {
    shape: MatrixShape,
    /// The packet with which the first matrix began.
    first: Media,
    highest: ExtendedSeq,
    history: Vec<(ExtendedSeq, u32)>,
    /// The columns of two matrices and then their rows: packets can be reordered across an edge.
    sums: Vec<Sum>,
    /// Finished columns, each with the number of the media packet that it is to follow.
    ready: VecDeque<(ExtendedSeq, Sum)>,
    /// A packet that did not fit. If the next continues it, the sender has restarted.
    outlier: Option<(Media, Column)>,
    /// For the stream of columns, and that of rows.
    sequences: [u16; 2],
    timestamp: u32,
    last_media: Nanos,
    _reservation: Reservation,
}

impl Matrix {
    fn new(shape: MatrixShape, first: Media, cx: &mut EncoderContext) -> Option<Self> {
        let sums = 2 * (shape.columns + shape.rows);
        let bytes = HISTORY * size_of::<(ExtendedSeq, u32)>() + 2 * sums * size_of::<Sum>();
        Some(Self {
            _reservation: cx.pool.reserve(bytes, Quota::Full)?,
            shape,
            first,
            highest: first.sequence.into(),
            history: vec![(ExtendedSeq::MIN, 0); HISTORY],
            sums: (0..sums).map(|_| Sum::default()).collect(),
            ready: VecDeque::new(),
            outlier: None,
            sequences: [0; 2],
            timestamp: 0,
            last_media: cx.now,
        })
    }

    fn origin(&self) -> ExtendedSeq {
        self.first.sequence.into()
    }

    fn media(&mut self, media: Media, packet: Packet, room: usize, cx: &mut EncoderContext) {
        self.last_media = cx.now;
        if let Some((first, column)) = self.outlier.take() {
            let step = media.sequence.wrapping_sub(first.sequence);
            if first.source == media.source && (1..=16).contains(&step) {
                self.restart(first, cx);
                self.add(first.sequence.into(), column.packet(), room, cx);
            } else {
                cx.counters.unprotected += 1;
            }
            column.recycle(cx.pool);
        }
        let number = extend(media.sequence, self.highest);
        let check = check_value(packet.payload);
        let (used, its_check) = self.history[number as usize % HISTORY];
        let in_reach = self.first.source == media.source
            && (self.highest + 1 - HISTORY as ExtendedSeq..=self.highest + MAX_GAP)
                .contains(&number);
        if in_reach && (used, its_check) == (number, check) {
            cx.counters.duplicates += 1;
            return;
        }
        cx.counters.received += 1;
        if in_reach && used != number && number >= self.origin() {
            return self.add(number, packet, room, cx);
        }
        self.outlier = Column::media(packet, check, cx.pool, Quota::Half).map(|c| (media, c));
        cx.counters.unprotected += u64::from(self.outlier.is_none());
    }

    /// Parity that is still unsent is dropped: a decoder could take it for the new packets'.
    fn restart(&mut self, first: Media, cx: &mut EncoderContext) {
        let sums =
            self.sums.iter_mut().map(std::mem::take).chain(self.ready.drain(..).map(|r| r.1));
        sums.filter_map(|sum| sum.packet).for_each(|packet| packet.recycle(cx.pool));
        self.history.fill((ExtendedSeq::MIN, 0));
        self.first = first;
        self.highest = self.origin();
    }

    fn add(&mut self, number: ExtendedSeq, packet: Packet, room: usize, cx: &mut EncoderContext) {
        let MatrixShape { columns, rows, row_parity } = self.shape;
        self.history[number as usize % HISTORY] = (number, check_value(packet.payload));
        self.highest = self.highest.max(number);
        self.timestamp = packet.payload[4..].first_chunk().map_or(0, |t| u32::from_be_bytes(*t));
        let offset = (number - self.origin()) as usize;
        let size = columns * rows;
        let bank = offset / size % 2;
        let row = offset % size / columns;
        let column = offset % columns;
        let start = number - (offset % size) as ExtendedSeq;
        let fits = st2022::HEADER + packet.payload.len() - RTP_HEADER <= room;

        let sum = &mut self.sums[bank * columns + column];
        let protected = fits && sum.add(start + column as ExtendedSeq, packet, cx).is_some();
        cx.counters.unprotected += u64::from(!protected);
        if sum.members == rows {
            // Spread over the next matrix: from L to L × D packets after its last one.
            self.ready
                .push_back((start + (size + column * rows) as ExtendedSeq, std::mem::take(sum)));
            cx.counters.blocks += u64::from(column == 0);
        }
        let sum = &mut self.sums[2 * columns + bank * rows + row];
        if row_parity
            && fits
            && sum.add(number - column as ExtendedSeq, packet, cx) == Some(columns)
        {
            let sum = std::mem::take(sum);
            self.send(sum, true, cx);
        }
        self.send_columns(self.highest, cx);
    }

    fn send_columns(&mut self, until: ExtendedSeq, cx: &mut EncoderContext) {
        while let Some((_, sum)) = self.ready.pop_front_if(|(due, _)| *due <= until) {
            self.send(sum, false, cx);
        }
    }

    fn send(&mut self, sum: Sum, is_row: bool, cx: &mut EncoderContext) {
        let Some(mut packet) = sum.packet else { return };
        let stride = if is_row { 1 } else { self.shape.columns as u8 };
        let len = packet.len();
        let sequence = &mut self.sequences[usize::from(is_row)];
        let group = (sum.base as u16, stride, sum.members as u8);
        st2022::write_header(packet.bytes_mut(0..len), group, is_row, (*sequence, self.timestamp));
        *sequence = sequence.wrapping_add(1);
        (cx.send)(ParityPacket::whole(packet.head(), packet.bytes(0..len), is_row.into()));
        cx.counters.parity += 1;
        packet.recycle(cx.pool);
    }
}

impl Sum {
    /// Gives the number of members, or `None` if the packet is too late or there is no memory.
    fn add(&mut self, base: ExtendedSeq, packet: Packet, cx: &mut EncoderContext) -> Option<usize> {
        if self.packet.is_some() && base < self.base {
            return None;
        }
        if self.packet.is_none() || base > self.base {
            if let Some(old) = self.packet.take() {
                old.recycle(cx.pool);
            }
            let packet = Column::blank(0, (packet.head, &[]), cx.pool, Quota::Full);
            *self = Self { base, members: 0, packet };
        }
        let sum = self.packet.as_mut()?;
        let len = st2022::HEADER + packet.payload.len() - RTP_HEADER;
        sum.lengthen(len, cx.pool).then_some(())?;
        st2022::add(sum.bytes_mut(0..len), packet.payload);
        self.members += 1;
        Some(self.members)
    }
}

#[cfg(test)]
mod tests {
    use crate::{Encoder, Protection, Scheme, testing};

    /// The first number of each parity packet that a matrix of two rows gives: those of the rows,
    /// and those of the columns.
    fn groups(columns: usize, numbers: &[u16]) -> [Vec<u16>; 2] {
        let encoder = Encoder::new(Protection::st2022_1(columns, 2, true).unwrap(), 5000);
        let parity = testing::encode(encoder, numbers.iter().map(|&number| testing::rtp(number)));
        [true, false].map(|is_row| {
            let coverages = parity.iter().map(|bytes| Scheme::St2022_1.coverage(bytes).unwrap());
            coverages.filter(|coverage| coverage.is_row == is_row).map(|c| c.base).collect()
        })
    }

    #[test]
    fn a_row_or_a_column_with_a_gap_is_never_sent() {
        assert_eq!(groups(4, &[0, 1, 2, 3, 4, 5, 6, 7]), [vec![0, 4], vec![0, 1, 2, 3]]);
        assert_eq!(groups(4, &[0, 1, 3, 4, 5, 6, 7]), [vec![4], vec![0, 1, 3]]);
    }

    #[test]
    fn rows_of_fewer_than_four_get_no_parity() {
        assert_eq!(groups(3, &[0, 1, 2, 3, 4, 5]), [vec![], vec![0, 1, 2]]);
    }

    #[test]
    fn a_jump_restarts_the_matrix_only_if_the_next_packet_follows_it() {
        assert_eq!(groups(4, &[0, 1, 9000, 2, 3]), [vec![0], vec![]]);
        assert_eq!(groups(4, &[0, 1, 9000, 9001, 9002, 9003]), [vec![9000], vec![]]);
    }
}
