//! Puts the packets that leave into the datagrams that they came in.
//!
//! Invariant: where nothing was repaired, each datagram leaves exactly as it came, but for an RTP
//! number that makes room for earlier repairs. Fetched packets join the datagram that is being
//! filled, and what does not fit there goes in more datagrams with a copy of its header.

use std::{collections::VecDeque, ops::Range};

use super::{SwarmOutput, packet::TS_SIZE};
use crate::Nanos;

/// A datagram with fetched packets is cut at this length, unless the sender's own was longer.
const USUAL_BODY: usize = 7 * TS_SIZE;

/// A datagram that has come and has not yet left.
#[derive(Debug, Clone, Copy)]
struct DatagramShape {
    arrived: Nanos,
    /// The lengths of its RTP header, its TS bytes and its RTP padding.
    head: usize,
    body: usize,
    tail: usize,
}

#[derive(Default)]
pub struct Reframer {
    shapes: VecDeque<DatagramShape>,
    /// The head and the tail of each of `shapes`.
    wrappers: VecDeque<u8>,
    /// The TS bytes for the first of `shapes`, and how many of its own bytes they account for.
    body: Vec<u8>,
    consumed: usize,
    datagram: Vec<u8>,
    /// The last RTP number that left, and what is added to those that came.
    last_number: Option<u16>,
    shift: u16,
    /// Whether a repair has added or removed bytes since the last of the sender's own datagrams left.
    is_altered: bool,
}

impl Reframer {
    /// Notes a datagram that has come, whose TS bytes are `body`.
    pub fn expect(&mut self, arrived: Nanos, datagram: &[u8], body: Range<usize>) {
        self.wrappers.extend(&datagram[..body.start]);
        self.wrappers.extend(&datagram[body.end..]);
        let tail = datagram.len() - body.end;
        self.shapes.push_back(DatagramShape { arrived, head: body.start, body: body.len(), tail });
    }

    /// Takes the bytes of a slot, which stands for `input_len` bytes of the input.
    pub fn push(&mut self, mut bytes: &[u8], mut input_len: usize, out: &mut dyn SwarmOutput) {
        self.is_altered |= bytes.len() != input_len;
        while let Some(&shape) = self.shapes.front() {
            let credit = input_len.min(shape.body - self.consumed);
            input_len -= credit;
            self.consumed += credit;
            // A packet that came in two datagrams leaves in the same two.
            let (own, rest) =
                bytes.split_at(if input_len > 0 { credit.min(bytes.len()) } else { bytes.len() });
            bytes = rest;
            if !self.body.is_empty() && self.body.len() + own.len() > shape.body.max(USUAL_BODY) {
                self.send(shape, true, out);
            }
            self.body.extend_from_slice(own);
            if self.consumed == shape.body {
                self.finish(shape, out);
            }
            if input_len == 0 {
                return;
            }
        }
    }

    /// When the datagram came that [`Self::expire`] would act on.
    pub fn waiting_since(&self) -> Option<Nanos> {
        let is_waiting = |shape: &&DatagramShape| shape.body == 0 || !self.body.is_empty();
        self.shapes.front().filter(is_waiting).map(|shape| shape.arrived)
    }

    /// Sends what came by this time and waits for no packet of its own: an empty datagram, or the
    /// start of one whose rest now follows a long repair.
    pub fn expire(&mut self, came_by: Nanos, out: &mut dyn SwarmOutput) {
        while self.waiting_since().is_some_and(|arrived| arrived <= came_by) {
            match self.shapes[0] {
                shape if shape.body == 0 => self.finish(shape, out),
                shape => self.send(shape, true, out),
            }
        }
    }

    pub fn memory(&self) -> usize {
        self.shapes.len() * size_of::<DatagramShape>() + self.wrappers.len()
    }

    fn finish(&mut self, shape: DatagramShape, out: &mut dyn SwarmOutput) {
        // Repairs may have removed all that it had.
        if !self.body.is_empty() || shape.body == 0 {
            self.send(shape, false, out);
        }
        self.wrappers.drain(..shape.head + shape.tail);
        self.shapes.pop_front();
        self.consumed = 0;
    }

    fn send(&mut self, shape: DatagramShape, is_added: bool, out: &mut dyn SwarmOutput) {
        self.datagram.clear();
        self.datagram.extend(self.wrappers.range(..shape.head));
        if shape.head > 0 {
            let own = u16::from_be_bytes([self.datagram[2], self.datagram[3]]);
            let number = self.number(own, is_added);
            self.datagram[2..4].copy_from_slice(&number.to_be_bytes());
        }
        self.datagram.append(&mut self.body);
        self.datagram.extend(self.wrappers.range(shape.head..shape.head + shape.tail));
        out.media(&self.datagram, shape.arrived);
    }

    /// The numbers run on through a repair, and all later ones move with them. If whole datagrams
    /// were lost, the added ones take just their numbers, and nothing moves.
    fn number(&mut self, own: u16, is_added: bool) -> u16 {
        if let Some(last) = self.last_number.filter(|_| self.is_altered) {
            self.shift = last.wrapping_add(1).wrapping_sub(own);
        }
        self.is_altered = is_added;
        *self.last_number.insert(own.wrapping_add(self.shift))
    }
}
