//! When one flow asks for parity, and for how much.

use fecwire_codec::{Request, Shortfall};

use super::{Client, LossMeter, message};
use crate::{MILLISECOND, Nanos, lab::theory::binomial_tail};

const REPORT_INTERVAL: Nanos = 250 * MILLISECOND;

/// The chance of failure that a block's requests aim at, all together.
const GOAL: f64 = 1e-6;

/// Blocks that a flow asks about at once.
const MAX_ASKS: usize = 256;

#[derive(Debug)]
struct Ask {
    block: (u32, u32),
    /// When it was first asked for, until parity comes.
    first: Option<Nanos>,
    last: Nanos,
    lacks: usize,
    expires: Nanos,
    /// Whether the block is still short.
    seen: bool,
}

#[derive(Debug, Default)]
pub struct Asker {
    asks: Vec<Ask>,
    next_report: Nanos,
    pub requests: u64,
}

/// The fewest columns of which `lacks` arrive, except with the chance `failure`.
fn with_margin(lacks: usize, loss: f64, failure: f64) -> usize {
    let most = (2 * lacks + 8).min(255);
    let is_enough =
        |&count: &usize| binomial_tail(count, count - lacks, loss.clamp(1e-3, 0.5)) <= failure;
    (lacks..most).find(is_enough).unwrap_or(most)
}

impl Asker {
    pub fn consider(&mut self, now: Nanos, shortfall: &Shortfall, loss: f64, client: &mut Client) {
        let Shortfall { block: Some(block), lacks, is_final, expires, .. } = *shortfall else {
            return;
        };
        let (round_trip, known) =
            (client.round_trip(), self.asks.iter().position(|ask| ask.block == block));
        let timeout = round_trip + round_trip / 4 + 8 * MILLISECOND;
        if let Some(ask) = known.map(|at| &mut self.asks[at]) {
            ask.seen = true;
            if let Some(first) = ask.first.take_if(|_| lacks < ask.lacks) {
                client.note_answer(now - first);
            }
            if now < ask.last + timeout {
                return;
            }
        }
        if !is_final || now + round_trip > expires || !client.is_ready(now) {
            return;
        }
        match known {
            Some(at) => self.asks[at].last = now,
            None if self.asks.len() == MAX_ASKS => return,
            None => self.asks.push(Ask {
                block,
                first: Some(now),
                last: now,
                lacks,
                expires,
                seen: true,
            }),
        }
        // The fewer tries there is time for, the surer each must be. Half of them may go astray.
        let tries = ((expires - now) / timeout / 2).clamp(1, 6);
        let columns = with_margin(lacks, loss, GOAL.powf(1.0 / tries as f64));
        let item = message::request(Request { block, columns, round_trip: client.reply_time() });
        client.push(item);
        self.requests += 1;
    }

    /// Follows a pass over all of the flow's shortfalls.
    pub fn conclude(
        &mut self,
        now: Nanos,
        stream: Option<u32>,
        meter: &LossMeter,
        client: &mut Client,
    ) {
        self.asks.retain_mut(|ask| {
            if let Some(first) = ask.first.filter(|_| !ask.seen && now < ask.expires) {
                client.note_answer(now - first);
            }
            std::mem::take(&mut ask.seen)
        });
        if now >= self.next_report || client.is_greeting(now) {
            client.push(message::report(stream.unwrap_or(0), meter.loss()));
            self.next_report = now + REPORT_INTERVAL;
        }
    }
}
